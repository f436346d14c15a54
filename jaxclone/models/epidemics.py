"""An epidemic on a graph."""

from typing import Any

import jax.numpy as jnp

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, Formula
from jaxclone.processes.graph import Graph
from jaxclone.processes.graph_rules import NodeRule


def sis(graph: Any, infection: float, recovery: float = 1.0, field: float = 0.0) -> Graph:
    """The susceptible-infected-susceptible epidemic on a graph, with all nodes infected at first.

    A healthy node, with the value 0, is infected at the rate ``field`` plus ``infection`` times the
    weight of the edges from infected neighbours. An infected one recovers at the rate
    ``recovery``. The model offers ``"infections"`` and ``"recoveries"``, and ``"occupation"`` is
    the time integral of the number of infected nodes.

    Example:
        >>> triangle = sis([[0, 1, 1], [1, 0, 1], [1, 1, 0]], infection=1.5)
    """
    given = {"infection": infection, "recovery": recovery, "field": field}
    infection, recovery, field = (checks.number(name, x, 0) for name, x in given.items())
    catching = Formula(_catching, infection=infection, field=field)
    rules = [
        NodeRule(catching, Formula(_flipped), counts={"infections": 1}),
        NodeRule(Formula(_healing, recovery=recovery), Formula(_flipped), counts={"recoveries": 1}),
    ]
    model = Graph(graph, rules, Formula(_all_infected, 0))
    return model.replace(init=Formula(_all_infected, model.sites))


def _catching(own: Array, around: Array, *, infection: Array, field: Array) -> Array:
    return (own == 0) * infection * around[1] + (own == 0) * field


def _healing(own: Array, around: Array, *, recovery: Array) -> Array:
    return (own == 1) * recovery


def _flipped(own: Array) -> Array:
    return 1 - own


def _all_infected(nodes: int, key: Array) -> Array:
    return jnp.ones(nodes, jnp.int32)
