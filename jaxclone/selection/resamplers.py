"""The classical resampling schemes, which redraw every clone."""

import jax.numpy as jnp

from jaxclone._core import streams
from jaxclone._core.pytrees import Array
from jaxclone.selection import sampling
from jaxclone.selection.kernel import Kernel, Span


class Systematic(Kernel):
    """Evenly spaced points with one random offset. Clone j gets weights[j] copies, rounded."""

    def ancestors(self, key: Array, weights: Array, span: Span = Span()) -> Array:  # noqa: B008
        return _in_strata(weights, *streams.words(key, 1))


class Stratified(Kernel):
    """One independent point in each N-th of the total weight."""

    def ancestors(self, key: Array, weights: Array, span: Span = Span()) -> Array:  # noqa: B008
        return _in_strata(weights, *streams.words(key, weights.size))


class Multinomial(Kernel):
    """N independent draws: the noisiest scheme, and the one in Angeli's Algorithm 1."""

    def ancestors(self, key: Array, weights: Array, span: Span = Span()) -> Array:  # noqa: B008
        return sampling.independent(key, weights)


def _in_strata(weights: Array, dither: Array, offsets: Array) -> Array:
    strata = jnp.arange(weights.size, dtype=jnp.int32)
    ends = sampling.boundaries(weights, dither[0])
    return sampling.locate(ends, strata, weights.size, streams.uniform(offsets))
