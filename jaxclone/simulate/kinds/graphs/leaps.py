"""Quick ways to a graph's uniform states, such as that in which an epidemic has died out.

A walk takes one move at a time, and reads the whole graph for each. Here many are taken together.
None of them changes what another reads, so they could also have happened one after another.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, length
from jaxclone.processes.graph import Graph
from jaxclone.processes.graph_rules import GraphRule
from jaxclone.simulate.problem import Problem

#: A leg ends once it has read so many edges, or after that many rounds that brought it no nearer.
_MOST_EDGES, _MOST_IDLE = 2**25, 16


def _take_many(model: Graph, rule: GraphRule, state: Array, aim: Array, key: Array) -> Array:
    """Take the rule's events that lead towards the value ``aim`` and outrank their rivals."""
    ends, patterns = model.ends(rule), model.patterns_in(rule, state)
    outcomes, stays = model.outcomes(rule)
    old, new = jnp.stack([state[nodes] for nodes in ends]), outcomes[:, patterns]
    helps = jnp.sum(new == aim, axis=0) > jnp.sum(old == aim, axis=0)
    if rule.ends == 1:  # The way may lead through other values.
        helps = (old[0] != aim) & (new[0] != old[0])
    wanted = helps & stays[patterns] & (model.given_rates(rule, state) > 0)
    numbers = jnp.arange(wanted.size, dtype=np.uint32)
    # An odd factor keeps them all different.
    ranks = jnp.where(wanted, (numbers + 1) * (jax.random.bits(key, (), np.uint32) | 1), 0)
    best = jnp.zeros(model.sites, ranks.dtype)
    if rule.ends == 1:
        best = best.at[model.edges.targets].max(ranks[model.edges.sources])
    else:
        best = best.at[ends[0]].max(ranks).at[ends[1]].max(ranks)
    taken = wanted & jnp.all(jnp.stack([ranks >= best[nodes] for nodes in ends]), axis=0)
    for nodes, values in zip(ends, new, strict=True):
        state = state.at[jnp.where(taken, nodes, model.sites)].set(values, mode="drop")
    return state


def towards_uniform_states(problem: Problem[Graph], starts: Array) -> Array:
    """From each start: the state after aiming at one value, and after then aiming at another."""
    model, walkers = problem.model, np.arange(length(starts))
    values = np.unique(np.linspace(0, model.levels - 1, 4).round()).astype(np.int32)
    turns = np.stack([walkers, walkers + 1 + walkers // values.size % (values.size - 1)])
    most = max(_MOST_EDGES // (model.sites + model.edges.sources.size), 4 * _MOST_IDLE)

    def leg(state: Array, aim: Array) -> tuple[Array, Array]:
        def one_round(carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rounds, idle, before = carried
            after, key = before, jax.random.fold_in(streams.example_key(), rounds)
            for rule in (each for each in model.rules if len(model.ends(each)[0])):
                after = _take_many(model, rule, after, aim, key)
            is_nearer = jnp.sum(after == aim) > jnp.sum(before == aim)
            return rounds + 1, jnp.where(is_nearer, 0, idle + 1), after

        start = jnp.int32(0), jnp.int32(0), state
        state = jax.lax.while_loop(lambda x: (x[0] < most) & (x[1] < _MOST_IDLE), one_round, start)[
            2
        ]
        return state, state

    aims = values[turns.T % values.size]
    found = jax.lax.map(lambda own: jax.lax.scan(leg, *own)[1], (starts, aims))
    return found.reshape(-1, model.sites)
