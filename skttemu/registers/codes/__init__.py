"""Lists of codes, as papers print them and as registers hold them."""

from ._cells import CodeCells as CodeCells
from ._cells import one_code_each as one_code_each
from ._cells import tidy_codes as tidy_codes
from ._chapters import ICD10_CHAPTERS
from ._hierarchy import ANCESTOR_COL as ANCESTOR_COL
from ._hierarchy import ANCESTORS as ANCESTORS
from ._hierarchy import DESCENDANT_COL as DESCENDANT_COL
from ._hierarchy import Hierarchy as Hierarchy
from ._lists import CodeList, classify_codes
from ._lists import code_lists as code_lists
from ._lists import first_match as first_match

__all__ = ["ICD10_CHAPTERS", "CodeList", "classify_codes"]
