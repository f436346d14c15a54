"""Selection that is coupled to mutation. Only the event engine runs these."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxclone._core import checks, streams
from jaxclone._core.pytrees import Array
from jaxclone._core.tracing.user_functions import as_node
from jaxclone.selection.kernel import Kernel
from jaxclone.selection.mckean import Level


def two_point(key: Array, mean: Array) -> Array:
    """The integers on either side of the mean: equation (3.26), of least variance."""
    whole = jnp.floor(mean)
    return whole + (streams.uniform(streams.words(key, 1)[0][0]) < mean - whole)


class Cloning(Kernel):
    """The cloning algorithm, (3.22) of Angeli, Grosskinsky, Johansen and Pizzoferrato (2019).

    Before each of its jumps a clone overwrites n distinct clones, where n has the mean
    (V - c)^+ / (tilted exit rate). It is killed at the rate (V - c)^-.

    Args:
        level: c, as a number or as "mean", "median", "min" or "max" of the potentials.
        sizes: ``sizes(key, mean)`` draws n. By default it is the two-point law (3.26).
        unbiased: which normaliser has no bias at all; the other's is of order 1 / N. "average" is
            the paper's algorithm. "factor" is the branching process that the cloning factor counts:
            a killed clone never copies itself, and victims are drawn among the new copies too.
    """

    _static = ("branches",)

    def __init__(
        self,
        level: float | str = 0.0,
        sizes: Callable[[Array, Array], Array] | None = None,
        unbiased: str = "average",
    ):
        self.level = Level(level)
        self.sizes = as_node("sizes", sizes or two_point, "lambda key, mean: n")
        self.branches = checks.choice("unbiased", unbiased, ("average", "factor")) == "factor"

    def rate(self, old: Array, new: Array, potentials: Array) -> Array:
        """The killing part alone; the engine adds the cloning at each jump."""
        return jnp.maximum(self.level.of(potentials) - old, 0) + jnp.zeros_like(new)

    def outflow(self, potentials: Array) -> Array:
        return jnp.maximum(self.level.of(potentials) - potentials, 0)


class Rejection(Kernel):
    """Algorithms 1 and 2 of that paper: (3.7) by rejection, at O(log N) for each event.

    The potential must be a fixed multiple of the exit rate, as it is for the current or the
    activity of the inclusion, exclusion and zero-range processes.
    """
