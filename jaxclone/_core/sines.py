"""Sines as polynomials, since some versions of XLA do not vectorise their own on a CPU."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, real_dtype

# sin(pi x) / x in powers of x^2, for |x| <= 1/2: a Chebyshev fit, good to 2e-8.
_SINE_SERIES = (0.0776559122, -0.598290411, 2.55007739, -5.16771008, 3.14159264)


def sine_of_half_turns(x: Array) -> Array:
    """sin(pi x) for |x| <= 1/2."""
    if real_dtype() == np.float64:
        return jnp.sin(np.pi * x)
    series: Any = 0.0
    for coefficient in _SINE_SERIES:
        series = series * (x * x) + np.float32(coefficient)
    return x * series


def sine(angle: Array) -> Array:
    half_turns = angle * (1 / np.pi)
    whole = jnp.floor(half_turns + 0.5)
    sign = 1 - 2 * (whole - 2 * jnp.floor(whole / 2))
    return sign * sine_of_half_turns(half_turns - whole)


def cosine(angle: Array) -> Array:
    return sine(angle + np.pi / 2)
