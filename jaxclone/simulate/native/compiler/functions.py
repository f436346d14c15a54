"""Elementary functions of vectors, which LLVM would work out one lane at a time."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special

from jaxclone.simulate.native.compiler.numbers import (
    FLOAT,
    Number,
    absolute,
    as_floats,
    multiply_add,
    reinterpret,
    where,
)

_ONE, _ROOT_HALF = np.array([1.0, math.sqrt(0.5)]).view(np.int64).tolist()
# log((1 + s) / (1 - s)) / s in powers of s^2, for |s| < 0.172: a Chebyshev fit, good to 1e-15.
_LOG_SERIES = (
    0.1662177229394117,
    0.18140190819025917,
    0.2222286256143434,
    0.28571424132342615,
    0.4000000001124854,
    0.6666666666666201,
    2.0,
)


def polynomial(coefficients: Sequence[Any], x: Number) -> Number:
    """The highest power comes first."""
    return functools.reduce(lambda total, term: multiply_add(total, x, term), coefficients)


@functools.cache
def _exp2_series(degree: int) -> list[float]:
    """The series of (2^x - 1) / x for |x| < 1 / 2."""
    x = np.polynomial.chebyshev.chebpts1(degree) / 2
    slopes = math.log(2) * scipy.special.exprel(math.log(2) * x)
    return np.polyfit(x, slopes, degree - 1).tolist()


def _exp2_parts(x: Number) -> tuple[Number, Number]:
    """2^x is ``power * (1 + rest)``, where the power is 2 to a whole number."""
    digits, bias, degree = (52, 1023, 11) if x.element == FLOAT else (23, 127, 5)
    x = where(x < -bias, -bias, x)
    x = where(x > bias + 1, bias + 1, x)
    # Adding this rounds to a whole number, and leaves the exponent of 2 to it in the last bits.
    shift = 1.5 * 2.0**digits + bias
    shifted = x + shift
    fraction = x - (shifted - shift)
    power = reinterpret(reinterpret(shifted) << digits)
    return power, fraction * polynomial(_exp2_series(degree), fraction)


def exp2(x: Number) -> Number:
    """2^x, to a few roundings. It is 0 or infinity beyond the normal numbers, and NaN for NaN."""
    power, rest = _exp2_parts(x)
    return (rest + 1) * power


def exp_and_expm1(x: Number) -> tuple[Number, Number]:
    """exp(x), and exp(x) - 1 with all its digits even near 0."""
    power, rest = _exp2_parts(x * math.log2(math.e))
    return (rest + 1) * power, multiply_add(rest, power, power - 1)


def _log_of_ratio(s: Number) -> Number:
    """log((1 + s) / (1 - s)), for |s| < 0.172."""
    return s * polynomial(_LOG_SERIES, s * s)


def log(x: Number) -> Number:
    """The logarithm of a positive and normal float64, which is 2^e m with m near 1."""
    bits = reinterpret(x) + (_ONE - _ROOT_HALF)
    mantissa = reinterpret((bits & (2**52 - 1)) + _ROOT_HALF)
    whole = (as_floats(bits >> 52) - 1023) * math.log(2)
    return whole + _log_of_ratio((mantissa - 1) / (mantissa + 1))


def log1p(x: Number) -> Number:
    """The logarithm of 1 + x, for a float64 above -1."""
    return where(absolute(x) < 0.25, _log_of_ratio(x / (2 + x)), log(1 + x))
