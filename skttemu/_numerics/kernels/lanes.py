"""Arithmetic on several replicates, or several columns, at once, for use inside kernels.

A value of the type `Lanes` holds one number for each of them, and takes +, -, * and / with another or with a plain
number. It is an LLVM vector, so an operation is one instruction, or a few on a processor with narrower registers. Plain
loops would say the same, but the compiler does not vectorise loops so short.

Each lane is worked out alone, so a replicate's result does not depend on which others share its batch.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from skttemu._common.types import Array

N_LANES = 8
_CACHE_LINE = 64
_VECTOR = ir.VectorType(ir.DoubleType(), N_LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), N_LANES)
_LANE_NUMBERS = _INTEGERS(list(range(N_LANES)))


def zeros(n_rows: int) -> Array:
    """An array with a row for each `Lanes` value, in which no row straddles two cache lines."""
    room = np.zeros((n_rows + 1) * N_LANES)
    first = -room.__array_interface__["data"][0] % _CACHE_LINE // room.itemsize
    return room[first : first + n_rows * N_LANES].reshape(n_rows, N_LANES)


def padded(n_rows: int, width: int) -> Array:
    """A matrix of zeros, with spare columns that complete each row's last `Lanes` value."""
    n_groups = -(-width // N_LANES)
    return zeros(n_rows * n_groups).reshape(n_rows, n_groups * N_LANES)


def packed(columns: Any) -> Array:
    """From an array for each of up to `N_LANES` replicates. Spare lanes hold zeros."""
    result = zeros(len(columns[0]))
    np.stack(columns, axis=1, out=result[:, : len(columns)])
    return result


def folded(values: Array, fill: float = 0.0) -> Array:
    """Any numbers, `N_LANES` to a row. `fill` completes the last."""
    result = zeros(-(-len(values) // N_LANES))
    result[-1] = fill
    result.ravel()[: len(values)] = values
    return result


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = Lanes()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    return _repeated(builder, context.cast(builder, value, kind, types.float64))


def _joined(builder: Any, numbers: list[Any]) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, N_LANES)(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), N_LANES)([0] * N_LANES))


def _kind_in(array: Any) -> Any:
    return types.float64 if array.ndim == 1 else _LANES


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Of the row `arguments[1]` of the array `arguments[0]`: one, or in Fortran's order one for each lane."""
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if kind.ndim == 1:
        return [builder.gep(array.data, [row])]
    if kind.layout == "C":
        return [builder.bitcast(builder.gep(array.data, [builder.mul(row, row.type(N_LANES))]), _VECTOR.as_pointer())]
    n_rows = builder.extract_value(array.shape, 0)
    return [builder.gep(array.data, [builder.add(row, builder.mul(n_rows, row.type(k)))]) for k in range(N_LANES)]


def _is_in_one_piece(array: Any) -> bool:
    return array.dtype == types.float64 and array.layout in "CF"


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """A row of an array with a column for each lane. A flat array gives a plain number, so one kernel serves both."""

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        values = [builder.load(address, align=8) for address in _addresses(context, builder, *call)]
        return values[0] if len(values) == 1 else _joined(builder, values)

    return (_kind_in(array)(array, row), generate) if _is_in_one_piece(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        addresses = _addresses(context, builder, signature, arguments)
        for lane, address in enumerate(addresses):
            own = arguments[2] if len(addresses) == 1 else builder.extract_element(arguments[2], ir.IntType(32)(lane))
            builder.store(own, address, align=8)

    return (types.void(array, row, _kind_in(array)), generate) if _is_in_one_piece(array) else None


@intrinsic
def add_to(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (address,) = _addresses(context, builder, signature, arguments)
        builder.store(builder.fadd(builder.load(address, align=8), arguments[2], flags=["contract"]), address, align=8)

    return (types.void(array, row, _kind_in(array)), generate) if array.layout == "C" else None


@intrinsic
def prefetch(typing: Any, array: Any, row: Any) -> Any:
    """Have the processor bring a row into its cache, for a table too large to stay there. It changes no result."""

    def generate(context: Any, builder: Any, *call: Any) -> None:
        address = builder.bitcast(_addresses(context, builder, *call)[0], ir.IntType(8).as_pointer())
        to_read, to_keep, as_data = map(ir.IntType(32), (0, 3, 1))
        given = [address, to_read, to_keep, as_data]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in given])
        builder.call(get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), given)

    return types.void(array, row), generate


@intrinsic
def like(typing: Any, array: Any, number: Any) -> Any:
    """The number, as the kind of value that `load` gives of this array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return arguments[1] if array.ndim == 1 else _repeated(builder, arguments[1])

    return _kind_in(array)(array, types.float64), generate


@intrinsic
def if_above(typing: Any, value: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """`then if value > limit else otherwise`, in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if value == _LANES:
            arguments = [_as_vector(context, builder, *each) for each in zip(arguments, signature.args, strict=True)]
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return value(value, limit, then, otherwise), generate


def _columns_from(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """For a matrix, a row and a first column: the address, its alignment, and which of the columns exist."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    width = builder.extract_value(array.shape, 1)
    place = builder.add(builder.mul(arguments[1], width), arguments[2])
    address = builder.bitcast(builder.gep(array.data, [place]), _VECTOR.as_pointer())
    columns = builder.add(_repeated(builder, arguments[2]), _LANE_NUMBERS)
    return [address, ir.IntType(32)(8), builder.icmp_unsigned("<", columns, _repeated(builder, width))]


def _masked(builder: Any, action: str, result: Any, given: list[Any]) -> Any:
    kind = ir.FunctionType(result, [each.type for each in given])
    return builder.call(get_or_insert_function(builder.module, kind, f"llvm.masked.{action}.v{N_LANES}f64.p0"), given)


def _is_plain_matrix(kind: Any) -> bool:
    return (kind.dtype, kind.ndim, kind.layout) == (types.float64, 2, "C")


@intrinsic
def load_columns(typing: Any, matrix: Any, row: Any, first: Any) -> Any:
    """From a row of a matrix of any width, the columns from `first` on. Those that it lacks are zero."""

    def generate(*call: Any) -> Any:
        return _masked(call[1], "load", _VECTOR, [*_columns_from(*call), _VECTOR([0.0] * N_LANES)])

    return (_LANES(matrix, types.int64, types.int64), generate) if _is_plain_matrix(matrix) else None


@intrinsic
def store_columns(typing: Any, matrix: Any, row: Any, first: Any, value: Any) -> Any:
    def generate(*call: Any) -> None:
        _masked(call[1], "store", ir.VoidType(), [call[3][3], *_columns_from(*call)])

    return (types.void(matrix, types.int64, types.int64, _LANES), generate) if _is_plain_matrix(matrix) else None


@intrinsic
def one_in(typing: Any, lane: Any) -> Any:
    """1 in this lane, if there is such a lane, and 0 in the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_it = builder.icmp_signed("==", _repeated(builder, arguments[0]), _LANE_NUMBERS)
        return builder.uitofp(is_it, _VECTOR)

    return _LANES(types.int64), generate


@intrinsic
def in_all(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _LANES(number), lambda context, builder, _, arguments: _as_vector(context, builder, arguments[0], number)


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [_as_vector(context, builder, *each) for each in zip(arguments, signature.args, strict=True)]
        return getattr(builder, instruction)(*vectors, flags=["contract"])  # a product and a sum may be one step

    for each in operators:
        type_callable(each)(lambda context: lambda left, right: _LANES if _LANES in (left, right) else None)
        for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(each, *kinds)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)
