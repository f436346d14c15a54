"""The rules of a graph: events that change one node, or the two ends of an edge."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Node, PyTree
from jaxclone._core.tracing.user_functions import accepts, as_node
from jaxclone.processes.rule import new_values, read_counts


class GraphRule(Node):
    """What both kinds of rule share. ``ends`` is the number of nodes that an event may change."""

    ends: int
    _arguments: tuple[str, str]  # of the rate, and of the update

    def __init__(
        self,
        rate: Callable[..., ArrayLike],
        update: Callable[..., PyTree],
        *,
        counts: Mapping[str, float] | None = None,
    ):
        rate_takes, update_takes = self._arguments
        self.rate = as_node("rate", rate, f"lambda {rate_takes}: rate")
        self.update = as_node("update", update, f"lambda {update_takes}: new {update_takes}")
        self.counts = read_counts(counts)
        for name, function, takes in (("rate", rate, rate_takes), ("update", update, update_takes)):
            if not accepts(function, takes.count(",") + 1):
                raise TypeError(
                    f"The function {name} does not take ({takes}), as that of a "
                    f"{type(self).__name__} must; pass {name}=lambda {takes}: ..."
                )

    def rate_of(self, *arguments: Array) -> Array:
        return checks.one_number("rate", self.rate(*arguments))

    def updated(self, *values: Array) -> list[Array]:
        """The new values, for vectors of old ones."""
        return jax.vmap(lambda *own: new_values(self.update, own, "values"))(*values)

    def patterns(self, levels: int) -> Array:
        """All the values that its nodes can have, shaped (ends, patterns)."""
        return jnp.indices((levels,) * self.ends, jnp.int32).reshape(self.ends, -1)


class NodeRule(GraphRule):
    """One kind of event, at every node of a ``Graph``.

    Args:
        rate: ``rate(own, around)``, from the node's value and its neighbours. ``around[v]`` is the
            summed weight of the edges that come from nodes with the value v.
        update: ``update(own)`` gives the node's new value.
        counts: what one event adds to named observables, such as ``{"infections": 1}``.

    Example:
        >>> infect = NodeRule(lambda own, around: 0.4 * (own == 0) * around[1], lambda own: 1)
    """

    ends, _arguments = 1, ("own, around", "own")


class EdgeRule(GraphRule):
    """One kind of event, on every edge of a ``Graph`` but those from a node to itself.

    An undirected edge counts as two, one in each direction.

    Args:
        rate: ``rate(a, b)``, from the values at the edge's source and at its target. It is
            multiplied by the edge's weight.
        update: ``update(a, b)`` gives the pair of new values.
        counts: what one event adds to named observables.

    Example:
        >>> hop = EdgeRule(lambda a, b: a * (1 - b), lambda a, b: (b, a), counts={"hops": 1})
    """

    ends, _arguments = 2, ("a, b", "a, b")
