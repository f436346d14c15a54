"""Elementary functions of vectors, which LLVM would work out one lane at a time."""

import functools
import math
from typing import Any

import numpy as np
import scipy.special

from jaxclone.native.compiler.numbers import FLOAT, Number, multiply_add, reinterpret, where


def polynomial(coefficients: Any, x: Number) -> Number:
    """The highest power comes first."""
    return functools.reduce(lambda total, term: multiply_add(total, x, term), coefficients)


@functools.cache
def _exp_series(degree: int) -> list[float]:
    """Of exp(x) for |x| < log(2) / 2. It is exactly 1 at 0."""
    x = math.log(2) / 2 * np.polynomial.chebyshev.chebpts1(degree)
    return [*np.polyfit(x, scipy.special.exprel(x), degree - 1).tolist(), 1.0]


def exp(x: Number) -> Number:
    """To a few roundings; 0 and infinity beyond the normal numbers, and NaN for NaN."""
    digits, bias, degree = (52, 1023, 11) if x.element == FLOAT else (23, 127, 5)
    low, high = -bias * math.log(2), (bias + 1) * math.log(2)
    x = where(x < low, low, x)
    x = where(x > high, high, x)
    # Adding this rounds to a whole number, and leaves the exponent of 2 to it in the last bits.
    shift = 1.5 * 2.0**digits + bias
    shifted = multiply_add(x, 1 / math.log(2), shift)
    rest = multiply_add(shifted - shift, -math.log(2), x)
    return polynomial(_exp_series(degree), rest) * reinterpret(reinterpret(shifted) << digits)
