"""The functions of a distance that BMDS needs, on traced vectors."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numpy.polynomial import chebyshev

from torchhawkes_kernels.bmds_chunked import LOG_SQRT_TWO_PI
from torchhawkes_kernels.cpu.trace import FLOAT32, FLOAT64, Value, call, target
from torchhawkes_kernels.cpu.vector_math import fma, polynomial


class Zone(NamedTuple):
    """Polynomials of one degree for log Phi and its slope, from z = 0 to `limit`."""

    limit: float
    degree: int


# Past the wide zone both functions count as 0. The absolute error of either is everywhere below 1e-12 in
# float64 and 1e-6 in float32. Events of one place mostly fall in the narrow zone.
NARROW = {FLOAT32: Zone(0.5, 5), FLOAT64: Zone(0.5, 9)}
WIDE = {FLOAT32: Zone(5.5, 17), FLOAT64: Zone(7.5, 35)}


def dot(first: Sequence[Value], second: Sequence[Value]) -> Value:
    total = first[0] * second[0]
    for left, right in zip(first[1:], second[1:], strict=True):
        total = fma(left, right, total)
    return total


def sqrt(x: Value) -> Value:
    return call(f"llvm.sqrt.{x.suffix}", x.ir.type, x)


def inverse_sqrt(x: Value) -> Value:
    """For one native vector of positive normal numbers, to rounding. Division and `sqrt` are much slower."""
    if not target().avx512:
        return x.like(1.0) / sqrt(x)
    name, terms = ("ps", 1) if x.dtype == FLOAT32 else ("pd", 3)
    every_lane = Value(ir.IntType(x.lanes)(-1))
    guess = call(f"llvm.x86.avx512.rsqrt14.{name}.512", x.ir.type, x, x, every_lane)
    # The guess has 14 bits. The rest come from the series of (1 - error)^(-1/2).
    error = fma(-(x * guess), guess, 1.0)
    return fma(guess * error, polynomial(error, [1 / 2, 3 / 8, 5 / 16][:terms]), guess)


def log_cdf_and_slope(z: Value, zone: Zone) -> tuple[Value, Value]:
    """Return log Phi(z) and its derivative, for z within the zone."""
    x = fma(z, 2 / zone.limit, -1.0)
    square = x * x

    def approximate(function: Callable[[float], float]) -> Value:
        series = chebyshev.chebinterpolate(
            lambda nodes: np.array([function((node + 1) * zone.limit / 2) for node in nodes]), zone.degree
        )
        coefficients = chebyshev.cheb2poly(series).tolist()
        # Even and odd powers apart, which halves the chain of dependent instructions.
        return fma(polynomial(square, coefficients[1::2]), x, polynomial(square, coefficients[::2]))

    return approximate(_log_cdf), approximate(_slope)


def _log_cdf(z: float) -> float:
    return math.log1p(-0.5 * math.erfc(z / math.sqrt(2)))


def _slope(z: float) -> float:
    return math.exp(-0.5 * z * z - LOG_SQRT_TWO_PI - _log_cdf(z))
