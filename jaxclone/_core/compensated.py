"""Long sums as pairs (high, low) of floats, which keep twice the digits of one float."""

import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, PyTree, Scalar, real, real_dtype


def split(value: Scalar) -> PyTree:
    """A host float64 as a pair on the last axis; a JAX scalar gains a zero low part."""
    if isinstance(value, Array):
        return jnp.stack([real(value), jnp.zeros_like(real(value))], axis=-1)
    high = np.asarray(value, real_dtype())
    with np.errstate(invalid="ignore"):
        low = np.nan_to_num(np.asarray(value, np.float64) - high)
    return np.stack([high, low.astype(high.dtype)], axis=-1)


def add_parts(pair: PyTree, increment: Array) -> tuple[Array, Array]:
    """Add to a pair by Knuth's two-sum, which carries the rounding error into the low part."""
    high, low = pair[0], pair[1]
    total = high + increment
    arrived = total - high
    low = low + ((high - (total - arrived)) + (increment - arrived))
    rounded = total + low
    return rounded, low - (rounded - total)


def add(pair: Array, increment: Array) -> Array:
    """Add to a pair that lies on a first axis. The sum may become infinite."""
    total = pair[0] + increment
    return jnp.where(
        jnp.isfinite(total),
        jnp.stack(add_parts(pair, increment)),
        jnp.stack([total, jnp.zeros_like(total)]),
    )


def difference(later: Array, earlier: Array) -> Array:
    return (later[0] - earlier[0]) + (later[1] - earlier[1])
