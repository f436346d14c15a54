"""Legs of a jump process, in the array program's own loop."""

import copy
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, PyTree, real
from jaxclone._core.streams import Draw
from jaxclone._core.tracing.identity import cached_by_shape
from jaxclone.processes.goal import Goal
from jaxclone.processes.jump import ACTIVITY
from jaxclone.simulate.dynamics.protocol import Dynamics, Jump, TiltedRates
from jaxclone.simulate.engines.array_loop import advance
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.passage.legs import Ending, Legs, Limits, Motion, Walkers
from jaxclone.simulate.problem import Problem


class _Watched(NamedTuple):
    clones: PyTree  # in a form of the plain dynamics
    ceilings: Array
    has_moved: Array
    times: PyTree  # if the rates depend on time: when each one's span began, and its length


class _Stopping(Dynamics):
    """Plain dynamics in which a clone that has stopped has no events.

    Its one observable is the time for which a clone has run.
    """

    def __init__(self, plain: Dynamics, goal: Goal):
        super().__init__(plain.problem)
        self.plain, self.goal, self.remaining = plain, goal, real(0.0)
        self.thins, self.weighted = plain.thins, plain.weighted
        self.working_axis, self.unroll = plain.working_axis, plain.unroll

    def for_accelerators(self) -> Dynamics:
        return _Stopping(self.plain.for_accelerators(), self.goal)

    def at(self, remaining: Array) -> Self:
        timed = copy.copy(self)
        timed.remaining = remaining
        return timed

    def _plain_now(self, watched: _Watched) -> Dynamics:
        plain = copy.copy(self.plain)
        plain.began, plain.duration = watched.times or (None, None)
        return plain.at(self.remaining)

    def begin(self, clones: _Watched) -> _Watched:
        return clones._replace(clones=self.plain.begin(clones.clones))

    def end(self, clones: _Watched) -> _Watched:
        return clones._replace(clones=self.plain.end(clones.clones))

    def has_stopped(self, stored: _Watched) -> Array:
        states = self.plain.unpack(stored.clones)
        is_home = stored.has_moved & jax.vmap(self.goal.is_home)(states)
        return is_home | ~(jax.vmap(self.goal.height)(states) < stored.ceilings)

    def tilted_rates(self, clones: _Watched) -> TiltedRates:
        rates, runs = (
            self._plain_now(clones).tilted_rates(clones.clones),
            ~self.has_stopped(self.end(clones)),
        )
        exit_rate, potential = (jnp.where(runs, each, 0) for each in rates[:2])
        return TiltedRates(exit_rate, potential, [real(runs)], rates)

    def no_event(self, zeros: Array) -> PyTree:
        return self.plain.no_event(zeros)

    def choose(self, rates: TiltedRates, draw: Draw) -> PyTree:
        return self.plain.choose(rates.detail, draw)

    def jump(self, clones: _Watched, events: PyTree, active: Array) -> Jump:
        jump = self._plain_now(clones).jump(clones.clones, events, active)
        moved = active & ~jump.rejected if self.thins else active
        has_moved = clones.has_moved if self.goal.home is None else clones.has_moved | moved
        watched = clones._replace(clones=jump.clones, has_moved=has_moved)
        return jump._replace(clones=watched, increments=[0])


class JumpLegs(Legs):
    def dynamics(self, problem: Problem) -> Dynamics:
        """The kind's dynamics."""
        raise NotImplementedError

    def _plain(self) -> Dynamics:
        model = self.model.replace(observables={})
        # A lattice's fastest dynamics need an observable that counts its rules.
        counted = model.named_observables().get("activity", ACTIVITY)
        return self.dynamics(Problem(model, (counted,), np.zeros(1)))

    @property
    def tile(self) -> int | None:
        return cached_by_shape(_tile, self)

    def move(self, walkers: Walkers, limits: Limits, layout: Layout, seed: Array) -> Motion:
        plain = self._plain()
        stopping, problem = _Stopping(plain, self.goal), plain.problem
        times = (jax.vmap(problem.time_on)(walkers.clocks), limits.spans) if problem.timed else ()
        watched = _Watched(plain.pack(walkers.states), limits.ceilings, walkers.has_moved, times)
        lanes = advance(stopping, layout, watched, limits.spans, seed, limits.ticks)
        ran_out = (lanes.remaining <= 0) & ~stopping.has_stopped(lanes.clones)
        moved = lanes.ticks > (0 if lanes.rejected is None else lanes.rejected)
        endings = jnp.isnan(lanes.log_weights) * Ending.BROKEN
        states = plain.unpack(lanes.clones.clones)
        return Motion(states, lanes.increments[0], lanes.ticks, moved, ran_out, endings)


def _tile(legs: JumpLegs) -> int | None:
    found = []
    jax.eval_shape(lambda legs: found.append(legs._plain().tile), legs)
    return found[0]
