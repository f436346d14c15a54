"""The kernels of Angeli, Grosskinsky, Johansen and Pizzoferrato (2019).

Each is a rate for the event engine, and a resampling scheme that tends to that rate as the
interval shrinks. Survivors stay in place.
"""

from collections.abc import Callable

import jax.numpy as jnp

from jaxclone._core import checks, streams
from jaxclone._core.pytrees import Array, Node, real
from jaxclone._core.weighted_search import SumTree
from jaxclone.selection import sampling
from jaxclone.selection.kernel import Kernel, Span


def _mean(values: Array) -> Array:
    """The event engine takes several at each event, and ``jnp.mean`` is slow on a CPU."""
    return SumTree(jnp.ravel(values)).total / jnp.size(values)


_STATISTICS: dict[str, Callable[[Array], Array]] = {
    "mean": _mean,
    "median": jnp.median,
    "min": jnp.min,
    "max": jnp.max,
}


class Level(Node):
    """The level c: a number, or a statistic of the population's potentials."""

    _static = ("statistic",)

    def __init__(self, level: float | str):
        named = isinstance(level, str)
        self.statistic = checks.choice("level", level, _STATISTICS) if named else None
        self.value = None if named else checks.number("level", level)

    def of(self, potentials: Array) -> Array:
        if self.value is not None:
            return real(self.value)
        return _STATISTICS[str(self.statistic)](potentials)

    def weight(self, weights: Array, span: Span) -> Array:
        if self.value is None:
            return jnp.maximum(self.of(weights), 1e-12)
        return jnp.exp(jnp.clip(self.value * span.time - span.log_mean, -27, 27))


def kill_clone_outflow(potentials: Array, level: Array) -> Array:
    return jnp.maximum(level - potentials, 0) + _mean(jnp.maximum(potentials - level, 0))


class KillClone(Kernel):
    """Equation (3.6): the rate (V(x) - c)^- + (V(y) - c)^+.

    Args:
        level: c, as a number or as "mean", "median", "min" or "max" of the potentials.
    """

    def __init__(self, level: float | str = "mean"):
        self.level = Level(level)

    def ancestors(self, key: Array, weights: Array, span: Span = Span()) -> Array:  # noqa: B008
        level = self.level.weight(weights, span)
        survival = jnp.minimum(weights, level) / jnp.mean(jnp.maximum(weights, level))
        return sampling.replace(key, survival, weights - survival)

    def rate(self, old: Array, new: Array, potentials: Array) -> Array:
        level = self.level.of(potentials)
        return jnp.maximum(level - old, 0) + jnp.maximum(new - level, 0)

    def outflow(self, potentials: Array) -> Array:
        return kill_clone_outflow(potentials, self.level.of(potentials))


class Pairwise(Kernel):
    """Equation (3.7): the rate (V(y) - V(x))^+, so every selection raises the potential."""

    def ancestors(self, key: Array, weights: Array, span: Span = Span()) -> Array:  # noqa: B008
        # (g_j - g_i)^+ is the sum of the gaps between them in sorted order. So draw a gap in
        # proportion to its size times the clones above it, and copy one of those if it is above i.
        count = weights.size
        places = jnp.arange(count, dtype=jnp.int32)
        order = jnp.argsort(weights).astype(jnp.int32)
        rank = jnp.zeros_like(order).at[order].set(places)
        gap = sampling.independent(key, jnp.diff(weights[order], prepend=0) * (count - places))
        bits = streams.derive(streams.seed_of(key), 1, count)[:, 0]
        return jnp.where(gap > rank, order[gap + streams.below(bits, count - gap)], places)

    def rate(self, old: Array, new: Array, potentials: Array) -> Array:
        return jnp.maximum(new - old, 0)

    def outflow(self, potentials: Array) -> Array:
        return kill_clone_outflow(potentials, _mean(potentials))


class Residual(Kernel):
    """Equation (3.8): clones below the mean copy clones above it. It selects least often."""

    def ancestors(self, key: Array, weights: Array, span: Span = Span()) -> Array:  # noqa: B008
        return sampling.replace(key, jnp.minimum(weights, 1), weights - 1)

    def rate(self, old: Array, new: Array, potentials: Array) -> Array:
        mean = _mean(potentials)
        surplus = _mean(jnp.maximum(potentials - mean, 0))
        share = jnp.maximum(new - mean, 0) / jnp.where(surplus > 0, surplus, 1)
        return jnp.maximum(mean - old, 0) * share

    def outflow(self, potentials: Array) -> Array:
        return jnp.maximum(_mean(potentials) - potentials, 0)
