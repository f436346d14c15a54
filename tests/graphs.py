"""Graphs and rules that several test files share."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

import jaxclone as jc


def awkward(nodes=40, directed=True, weighted=True):
    """A random graph with a hub, loops, an isolated node and a second component."""
    generator = np.random.default_rng(3)
    graph = nx.gnp_random_graph(nodes - 3, 4 / nodes, seed=1, directed=directed)
    graph.add_edges_from([(0, other) for other in range(0, nodes - 3, 2)] + [(1, 1)])
    graph.add_edge("near", "far")
    graph.add_node("alone")
    for *_, data in graph.edges(data=True) if weighted else ():
        data["weight"] = generator.uniform(0.2, 2)
    return graph


def random_values(graph, levels):
    return lambda key: jax.random.randint(key, (len(graph),), 0, levels)


def on(graph, rules, levels=2):
    return jc.Graph(graph, rules, random_values(graph, levels), levels)


def flip(own):
    return 1 - own


infect = jc.NodeRule(lambda own, around: 0.4 * (own == 0) * around[1], lambda own: 1)
recover = jc.NodeRule(lambda own, around: 1.0 * own, flip, counts={"recoveries": 1})
swap = jc.EdgeRule(lambda a, b: 1.0 * (a != b), lambda a, b: (b, a), counts={"hops": 1})
hop = jc.EdgeRule(
    lambda a, b: a * (4.0 - b) / 4, lambda a, b: (a - 1, b + 1), counts={"hops": 1, "cost": 0.3}
)
glauber = jc.NodeRule(
    lambda own, around: jax.nn.sigmoid(0.3 * (around[1 - own] - around[own])), flip
)
voter = jc.NodeRule(
    lambda own, around: jnp.where(around.sum() > 0, around[1 - own] / around.sum(), 0) + 0.1, flip
)
cycle = jc.NodeRule(
    lambda own, around: 0.2 + jnp.dot(jnp.roll(jnp.arange(5.0), own), around) ** 1.5 / 30,
    lambda own: (own + 1) % 5,
    counts={"turns": 1},
)
