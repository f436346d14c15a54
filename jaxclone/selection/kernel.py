"""The interface of a McKean kernel, and the two ways for a user to add one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxclone._core.pytrees import Array, ArrayLike, Node, Scalar, real
from jaxclone._core.tracing.user_functions import as_node


class Span(NamedTuple):
    """The stretch over which weights grew. Level c has the weight exp(c * time - log_mean)."""

    time: Scalar = 1.0
    log_mean: Scalar = 0.0


class Kernel(Node):
    """A selection rule. The event engine calls ``rate``, and the others ``ancestors``.

    A subclass gives either or both. Its attributes must be numbers or arrays.
    """

    def ancestors(self, key: Array, weights: Array, span: Span = Span()) -> Array:  # noqa: B008
        """Whom each clone copies. ``weights`` has mean 1; clone j must expect weights[j] copies."""
        raise NotImplementedError

    def rate(self, old: Array, new: Array, potentials: Array) -> Array:
        """N times the rate at which a clone of potential ``old`` copies one with ``new``."""
        raise NotImplementedError

    def outflow(self, potentials: Array) -> Array:
        """An upper bound on each clone's total rate of being replaced. This default costs N^2."""
        rates = self.rate(potentials[:, None], potentials[None, :], potentials)
        return jnp.mean(jnp.broadcast_to(rates, (potentials.size,) * 2), axis=1)

    def offers(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Kernel, method)


class Resampler(Kernel):
    """A plain function ``(key, weights) -> ancestors``, passed as ``selection``."""

    def __init__(self, function: Callable[[Array, Array], Array]):
        self.function = as_node("selection", function, "a kernel from jaxclone.selection")

    def ancestors(self, key: Array, weights: Array, span: Span = Span()) -> Array:  # noqa: B008
        return self.function(key, weights)


class Rate(Kernel):
    """A user's selection rate W(old, new) between two potentials, for the event engine.

    It must satisfy Lemma 2.4 of Angeli, Grosskinsky and Johansen (2021), which is checked before
    a run. W(a, b) - W(b, a) = b - a is enough. Each event costs N^2.

    Example:
        >>> soft = Rate(lambda old, new: jax.nn.softplus(new - old))
    """

    def __init__(self, function: Callable[[Array, Array], ArrayLike]):
        self.function = as_node("function", function, "lambda old, new: rate")

    def rate(self, old: Array, new: Array, potentials: Array) -> Array:
        return jnp.vectorize(lambda a, b: real(self.function(a, b)))(old, new)


#: What users may pass as ``selection=``.
Selection = Kernel | Callable[[Array, Array], Array]


def as_kernel(selection: Any) -> Kernel:
    if isinstance(selection, type) and issubclass(selection, Kernel):
        raise TypeError(f"selection={selection.__name__} is a class; pass {selection.__name__}().")
    return selection if isinstance(selection, Kernel) else Resampler(selection)
