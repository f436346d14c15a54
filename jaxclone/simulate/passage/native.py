"""Legs on a native loop, which stops a clone once a follower has reached its bound."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, Formula, PyTree, real, real_dtype
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes.goal import Goal
from jaxclone.processes.process import Process, start_of
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.native.coverage import Coverage
from jaxclone.simulate.native.handles import Orders, call_directly
from jaxclone.simulate.native.interface import Outcome
from jaxclone.simulate.native.lattices.pattern_table import PatternTables
from jaxclone.simulate.native.loops_of_a_run import Loops
from jaxclone.simulate.passage.followers import Follower, Probe
from jaxclone.simulate.passage.legs import Ending, Legs, Limits, Motion, Walkers
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems, Varying
from jaxclone.simulate.support import dynamics_on, native_loops

#: The numbers in one batch of probed states.
_PROBED_NUMBERS = 2**18


def _followed(which: int, state: PyTree, *, goal: Goal) -> Array:
    return goal.nearness_home(state) if which else goal.height(state)


def _on_states(goal: Goal, states: Array) -> Array:
    return jnp.stack([jax.vmap(Formula(_followed, n, goal=goal))(states) for n in range(2)])


def _followers_of(legs: Legs, state: np.ndarray) -> list[Follower] | None:
    """Those of the height and of any home, if the model's loop can have them."""
    goal, loops, jitted = legs.goal, native_loops(legs.plain_problem()), Jitted(legs.goal)
    size = int(np.clip(_PROBED_NUMBERS // state.size, 1, 256))

    def values(which: int, states: np.ndarray) -> np.ndarray:
        states = states.reshape(-1, *state.shape).astype(state.dtype)
        rows = np.resize(np.arange(len(states)), (-(-len(states) // size), size))
        found = np.hstack([jitted.call(_on_states, states[each])[which] for each in rows])
        return found[: len(states)].astype(float)

    found = []
    for which in range(1 + (goal.home is not None)):
        probe = Probe(Formula(_followed, which, goal=goal), functools.partial(values, which), state)
        if loops is None or (follower := loops.follower(probe)) is None:
            return None
        found.append(follower)
    return found


def following(model: Process, followers: list[Follower], k: PyTree = None) -> Problem:
    observables = tuple(each.observable for each in followers)
    return Problem(model, observables, np.zeros(len(followers)) if k is None else k)


class NativeLegs(Legs):
    """The loop's tables are leaves, so a checkpoint compares them like any parameter."""

    _static = ("coverage",)
    loop = "native"

    def __init__(self, legs: Legs, followers: list[Follower], coverage: Coverage):
        super().__init__(legs.model, legs.goal)
        self.followers, self.coverage = followers, coverage
        problems = Problems(
            following(self.model, followers, Varying(np.zeros((1, len(followers)))))
        )
        dynamics = dynamics_on(coverage, problems.problem(0))
        self.tables = Loops(dynamics, 0, PatternTables(Jitted()), 1).at(problems, 0).stopping()
        self.tables.routine.address()

    def move(self, walkers: Walkers, limits: Limits, layout: Layout, seed: Array) -> Motion:
        dynamics = dynamics_on(self.coverage, following(self.model, self.followers))
        pairs = list(zip(self.followers, (limits.ceilings, 0 * limits.spans), strict=False))
        bounds = jnp.stack([jax.vmap(each.bound)(walkers.states, x) for each, x in pairs])
        bits = lax.bitcast_convert_type(real(bounds), jnp.int32).ravel()
        orders = Orders(
            limits.spans, seed, jnp.append(jnp.array([0, limits.ticks], jnp.int32), bits)
        )
        count, shape = limits.spans.size, jax.ShapeDtypeStruct
        sums = shape((self.tables.code.counts.tally.sums, count), real_dtype())
        made = Outcome(dynamics.pack(walkers.states), sums, shape((count,), jnp.int32))
        outcome = call_directly(self.tables, orders, made)
        states = dynamics.unpack(outcome.clones)
        stopped = strays = jnp.zeros(count, bool)
        for which, (follower, wanted) in enumerate(pairs):
            true = jax.vmap(Formula(_followed, which, goal=self.goal))(states)
            followed, slack = jax.vmap(follower.value)(states), follower.slack_at(wanted)
            stopped |= followed >= wanted - 2 * slack
            # Beyond the bound it no longer matters whether the two agree.
            strays |= jnp.abs(jnp.minimum(true, wanted) - jnp.minimum(followed, wanted)) > slack
        is_broken = outcome.stuck(limits.ticks) & ~stopped
        endings = jnp.where(strays, Ending.UNFOLLOWED, is_broken * Ending.BROKEN)
        left, durations = outcome.sums[:2]
        return Motion(states, durations, outcome.jumps, outcome.jumps > 0, left <= 0, endings)


def native_legs(legs: Legs) -> NativeLegs | None:
    """The same legs on the model's native loop, if that can follow the goal in every state."""
    state = Jitted(legs.model).call(start_of, streams.example_key())
    if (followers := _followers_of(legs, state)) is None:
        return None
    loops = native_loops(following(legs.model, followers))
    covered = loops and loops.coverage("lockstep", 0)
    return NativeLegs(legs, followers, covered) if covered and covered.complete else None
