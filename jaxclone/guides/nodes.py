"""A guide for a graph, in which each node's value has a weight of its own."""

import jax.numpy as jnp

from jaxclone._core.pytrees import Array, PyTree, dot, real
from jaxclone._core.storage import archive
from jaxclone.guides.family import Family, require_shape
from jaxclone.processes.graph import Graph
from jaxclone.processes.process import Process

_FEATURES = 5
#: Nodes that look alike should differ little, so training moves their own terms less.
_OWN_SPREAD = 0.05


@archive.storable("nodes_family")
class Nodes(Family[Graph]):
    """log r is a sum over a graph's nodes, of a number for each node and value.

    Those numbers are a function of how strongly the node and its neighbours are connected, which
    all nodes share, plus a term of the node's own.
    """

    def init(self, model: Process, key: Array) -> PyTree:
        graph = _require_graph(model)
        shapes = {"shared": _FEATURES, "own": graph.sites}
        return {name: jnp.zeros((rows, graph.levels - 1)) for name, rows in shapes.items()}

    def _spreads(self, model: Graph, parameters: PyTree) -> PyTree:
        shared, own = (jnp.ones_like(parameters[name]) for name in ("shared", "own"))
        return {"shared": shared, "own": _OWN_SPREAD * own}

    def prepare(self, model: Process, parameters: PyTree) -> Array:
        """The number for each node and value."""
        graph = _require_graph(model)
        own = require_shape(parameters["own"], (graph.sites, graph.levels - 1))
        return jnp.pad(own + dot(_features(graph), parameters["shared"]), ((0, 0), (1, 0)))

    def log_r(self, model: Graph, parameters: Array, state: Array) -> Array:
        return jnp.sum(jnp.where(state[:, None] == jnp.arange(model.levels), parameters, 0))

    def log_ratios(
        self, model: Graph, parameters: Array, memory: PyTree, state: Array, events: PyTree
    ) -> Array:
        ratios = []
        for rule in model.rules:
            new = model.outcomes(rule)[0][:, model.patterns_in(rule, state)]
            ends = zip(model.ends(rule), new, strict=True)
            ratios.append(sum(parameters[x, to] - parameters[x, state[x]] for x, to in ends))
        return jnp.concatenate(ratios)


def _features(graph: Graph) -> Array:
    """1; the weight of a node's edges, in and out; its root; and that of the neighbours' edges."""
    edges, zeros = graph.edges, jnp.zeros(graph.sites)
    weights = real(edges.weights) / jnp.max(real(edges.weights), initial=1e-30)
    inward, outward = (zeros.at[nodes].add(weights) for nodes in (edges.targets, edges.sources))
    further = zeros.at[edges.sources].add(weights * outward[edges.targets])
    found = jnp.column_stack([inward, outward, jnp.sqrt(outward), further])
    found = (found - found.mean(axis=0)) / jnp.maximum(found.max(axis=0), 1e-30)
    return jnp.column_stack([zeros + 1, found])


def _require_graph(model: Process) -> Graph:
    if not isinstance(model, Graph):
        raise TypeError(
            f"family=Nodes() needs a Graph, but model is a {type(model).__name__}; pass "
            "family='network' or 'table'."
        )
    return model
