"""Exponentials and logarithms for use inside kernels, correct to about 1e-14.

They are plain arithmetic, where the C library's are calls, so the compiler can take several values at once.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import alloca_once
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from skttemu._common.compiling import inlined

from .lanes import Lanes

# The bound keeps a product of several factors finite, and lies far beyond any fitted probability or rate.
LARGEST_EXPONENT = 100.0
_LARGEST_FINITE_EXPONENT = 708.0
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023
_NEAR_ZERO = 1 / 8
# Within that distance this polynomial is as exact as Taylor's of the next degree.
_EXP_NEAR_ZERO: Any = Chebyshev.interpolate(np.exp, 7, [-_NEAR_ZERO, _NEAR_ZERO]).convert(kind=Polynomial).coef.tolist()


def _constant(kind: Any, value: float) -> Any:
    return kind([value] * kind.count if isinstance(kind, ir.VectorType) else value)


def _times_plus(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """Estrin's scheme joins the terms in pairs, so that few steps wait for each other."""
    terms = [_constant(x.type, each) for each in coefficients]
    while len(terms) > 1:
        pairs = [_times_plus(builder, high, x, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = pairs + terms[2 * len(pairs) :]
        x = builder.fmul(x, x)
    return terms[0]


def _exp_within(builder: Any, x: Any, bound: float) -> Any:
    """2 ** n by its bits, times a series in what is left."""
    reals = x.type
    integers = ir.VectorType(ir.IntType(64), reals.count) if isinstance(reals, ir.VectorType) else ir.IntType(64)
    for beyond, limit in (("<", _constant(reals, -bound)), (">", _constant(reals, bound))):
        x = builder.select(builder.fcmp_ordered(beyond, x, limit), limit, x)
    # Adding so large a number rounds to a whole n, and leaves its biased value in the lowest bits.
    rounder = _constant(reals, 1.5 * 2**_FRACTION_BITS + _EXPONENT_BIAS)
    rounded = _times_plus(builder, x, _constant(reals, 1 / math.log(2)), rounder)
    rest = _times_plus(builder, builder.fsub(rounded, rounder), _constant(reals, -math.log(2)), x)
    series = _polynomial(builder, [1 / math.factorial(degree) for degree in range(13)], rest)
    two_to_n = builder.shl(builder.bitcast(rounded, integers), _constant(integers, _FRACTION_BITS))
    return builder.fmul(series, builder.bitcast(two_to_n, reals))


@intrinsic
def exp(typing: Any, power: Any) -> Any:
    """Of a number or of lanes, held within `LARGEST_EXPONENT`."""
    kind = power if isinstance(power, Lanes) else types.float64
    return kind(kind), lambda context, builder, _, given: _exp_within(builder, given[0], LARGEST_EXPONENT)


@intrinsic
def exp_of_small(typing: Any, power: Any) -> Any:
    """As `exp`, in fewer than half its steps where the power is near zero, and in more where it is not."""
    kind = power if isinstance(power, Lanes) else types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (x,) = arguments
        near = _polynomial(builder, _EXP_NEAR_ZERO, x)
        result = alloca_once(builder, x.type)
        builder.store(near, result)
        is_far = builder.fcmp_ordered(">", builder.fmul(x, x), _constant(x.type, _NEAR_ZERO**2))
        far_lanes = builder.bitcast(is_far, ir.IntType(getattr(x.type, "count", 1)))
        with builder.if_then(builder.icmp_unsigned("!=", far_lanes, far_lanes.type(0)), likely=False):
            # Lanes that are near keep their value, so that none depends on the others.
            builder.store(builder.select(is_far, _exp_within(builder, x, LARGEST_EXPONENT), near), result)
        return builder.load(result)

    return kind(kind), generate


@intrinsic
def _finite_exp(typing: Any, power: Any) -> Any:
    kind = types.float64
    return kind(kind), lambda context, builder, _, given: _exp_within(builder, given[0], _LARGEST_FINITE_EXPONENT)


@inlined
def unbounded_exp(power: float) -> float:
    """It overflows to infinity and underflows to zero, a little sooner than the C library's."""
    value = _finite_exp(power)
    return math.inf if power > _LARGEST_FINITE_EXPONENT else 0.0 if power < -_LARGEST_FINITE_EXPONENT else value


@intrinsic
def log1p(typing: Any, x: Any) -> Any:
    """log(1 + x) for x from 0 to 1, by the series of 2 artanh(x / (2 + x))."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (x,) = arguments
        z = builder.fdiv(x, builder.fadd(x.type(2.0), x))
        return builder.fmul(z, _polynomial(builder, [2 / (2 * k + 1) for k in range(16)], builder.fmul(z, z)))

    return types.float64(types.float64), generate
