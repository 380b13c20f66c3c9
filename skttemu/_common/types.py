"""Type aliases."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Columns: TypeAlias = str | Sequence[str]
Times: TypeAlias = str | float | Sequence[float] | Array | None
