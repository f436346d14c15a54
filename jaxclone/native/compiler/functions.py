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
def _exp2_series(degree: int) -> list[float]:
    """Of 2^x for |x| < 1 / 2. It is exactly 1 at 0."""
    x = np.polynomial.chebyshev.chebpts1(degree) / 2
    slopes = math.log(2) * scipy.special.exprel(math.log(2) * x)
    return [*np.polyfit(x, slopes, degree - 1).tolist(), 1.0]


def exp2(x: Number) -> Number:
    """To a few roundings; 0 and infinity beyond the normal numbers, and NaN for NaN."""
    digits, bias, degree = (52, 1023, 11) if x.element == FLOAT else (23, 127, 5)
    x = where(x < -bias, -bias, x)
    x = where(x > bias + 1, bias + 1, x)
    # Adding this rounds to a whole number, and leaves the exponent of 2 to it in the last bits.
    shift = 1.5 * 2.0**digits + bias
    shifted = x + shift
    power = reinterpret(reinterpret(shifted) << digits)
    return polynomial(_exp2_series(degree), x - (shifted - shift)) * power
