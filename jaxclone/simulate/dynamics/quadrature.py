"""Integrals over the time that each clone waits, of functions that depend on time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core.pytrees import Array, anywhere, real

# Lobatto's 4 points within Kronrod's 7, as in Gander and Gautschi, BIT 40 (2000). Both rules
# include the ends, so they see any single jump of the function.
_NODES = (1 + np.array([-1, -((2 / 3) ** 0.5), -(0.2**0.5), 0, 0.2**0.5, (2 / 3) ** 0.5, 1])) / 2
_FINE = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
_COARSE = np.array([1, 0, 5, 0, 5, 0, 1]) / 12
#: The error allowed in the coarse rule, against the function's size. The fine one is then right to
#: rounding.
_TOLERANCE = 1e-5


class _Progress(NamedTuple):
    done: Array  # the share of each clone's span
    piece: Array  # the share to try next
    means: Array


def integrate(function: Callable[[Array], Array], start: Array, span: Array) -> Array:
    """Integrate over each clone's span.

    ``function`` takes times (7, clones) to values (7, functions, clones).
    """
    nodes, fine, error = real(_NODES)[:, None], *real([_FINE, _FINE - _COARSE])[..., None, None]
    grain = 4 * jnp.finfo(span.dtype).eps * (start + span)

    def refine(progress: _Progress) -> _Progress:
        done, piece = progress.done, jnp.minimum(progress.piece, 1 - progress.done)
        values = function(start + span * (done + piece * nodes))
        doubt = piece * jnp.abs(jnp.sum(error * values, axis=0))
        # No rule can do better than the rounding of the times allows.
        allowed = _TOLERANCE * jnp.abs(values).max(axis=0) + jnp.ptp(values, axis=0) * grain / span
        good = ~jnp.any(doubt > allowed, axis=0) | (piece < _TOLERANCE)
        added = jnp.where(good & (piece > 0), piece * jnp.sum(fine * values, axis=0), 0)
        further = jnp.where(piece < 1 - done, done + piece, 1)
        return _Progress(
            jnp.where(good, further, done), piece * jnp.where(good, 4, 0.25), progress.means + added
        )

    none = jnp.zeros_like(function(start + 0 * nodes)[0])
    first = _Progress(real(span <= 0), jnp.ones_like(span), none)
    return span * lax.while_loop(lambda each: anywhere(jnp.any(each.done < 1)), refine, first).means
