"""One population's ``init`` and ``step``, for any engine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core import compensated, streams
from jaxclone._core.devices import AXIS
from jaxclone._core.pytrees import Array, PyTree, Scalar, real, take
from jaxclone.processes import ranges
from jaxclone.selection.kernel import Kernel
from jaxclone.simulate.engines.layout import Layout, pick_clones
from jaxclone.simulate.engines.population import (
    Engine,
    Fault,
    Info,
    Move,
    Population,
    Replay,
    reweigh,
    unstarted,
)
from jaxclone.simulate.engines.settling import settle
from jaxclone.simulate.native.coverage import Coverage
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.support import dynamics_on

FEW_CLONES = 8


class Snapshot(NamedTuple):
    """A population as plain states, and their weights in the unguided tilted process."""

    states: PyTree
    weights: Array
    log_end_factor: Array  # the log of the mean of 1 / r, which the normaliser still lacks
    potentials: Array
    averages: Array  # of the measures
    updated: Array  # in discrete time, the same after this step's potential has acted
    log_update: Array


class SomeClones(NamedTuple):
    """A fixed number of plain states, so that what examines them serves any number of clones."""

    seeds: PyTree
    states: PyTree
    now: PyTree  # the last argument of functions that depend on time


class Stepper:
    """The pure functions of one problem. Make it inside the traced function that uses it."""

    def __init__(
        self,
        problem: Problem,
        engine: Engine,
        kernel: Kernel,
        layout: Layout,
        coverage: Coverage | None = None,
        units: tuple[float, ...] = (),
    ):
        """With a ``coverage``, a native loop moves the clones.

        With ``units``, a step's record has the covariance of the observables times those.
        """
        self.units = units
        self.problem, self.engine, self.kernel, self.layout = problem, engine, kernel, layout
        self.dynamics = dynamics_on(coverage, problem, engine.name)

    def _over_states(self, function: Callable[[PyTree], Array], clones: PyTree) -> Array:
        return self.layout.collect(jax.vmap(function, out_axes=-1)(self.dynamics.unpack(clones)))

    def pack(self, states: PyTree) -> PyTree:
        return self.dynamics.pack(states)

    def adopt(self, population: Population, other: "Stepper") -> Population:
        """Take over a population that was on the other back end."""
        return population._replace(clones=self.pack(other.dynamics.unpack(population.clones)))

    def init(self, seed: Array) -> Population:
        layout, model = self.layout, self.problem.model
        seeds = layout.seeds(seed, np.arange(2))

        def start_tile(numbers: Array) -> tuple[PyTree, Array]:
            states = jax.vmap(model.start)(streams.as_key(layout.seeds(seeds[0], numbers)))
            return self.dynamics.pack(states), jnp.all(jax.vmap(model.admits)(states))

        def join(tiles: Array) -> Array:
            if self.dynamics.clone_axis == 0:
                return tiles.reshape(-1, *tiles.shape[2:])
            return jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], -1)

        numbers = jnp.minimum(layout.lane_numbers(), layout.clones - 1)
        tiles, admitted = lax.map(start_tile, numbers.reshape(layout.tiles, -1))
        clones = jax.tree.map(join, tiles)
        fault = layout.largest(jnp.where(jnp.all(admitted), Fault.NONE, Fault.BAD_START))
        weights, growth = jnp.ones(layout.clones), real(0.0)
        if self.problem.guide is not None and self.problem.selects:
            weights, growth = reweigh(weights, self._over_states(self.problem.log_r(), clones))
            fault = jnp.where(jnp.isfinite(growth), fault, Fault.BAD_NUMBER)
        return unstarted(self.problem, layout.clones, jnp)[0]._replace(
            clones=clones,
            weights=weights,
            seed=seeds[1],
            growth=jnp.stack([growth, real(0.0)]),
            fault=fault.astype(jnp.int32),
        )

    def step(
        self, population: Population, until: Array, longest: Scalar, lag: Scalar
    ) -> tuple[Population, Info]:
        """Advance by at most ``longest``, and never past the compensated pair ``until``."""
        return self.attempt(population, until, longest, lag, None)[:2]

    def attempt(
        self,
        population: Population,
        until: Array,
        longest: Scalar,
        lag: Scalar,
        replay: Replay | None,
    ) -> tuple[Population, Info, Replay]:
        """Given the last attempt's ``replay``, it runs its interval only once. If the new one is
        due, this attempt is void, and must be made again with that."""
        seeds = self.layout.seeds(population.seed, np.arange(3), population.steps)
        left = compensated.difference(until, population.clock)
        horizon = real(jnp.clip(left, 0, self.dynamics.whole_steps(longest)))
        replays = (replay,) if self.engine.replays else ()
        given = self.dynamics, self.kernel, self.layout, population, seeds, horizon
        move = self.engine.move(*given, *replays)
        if not self.problem.measures:
            return *self._settle(population, move, seeds[2], until, lag), move.replay
        values = self._over_states(self.problem.measure_flat, move.clones) * move.duration
        move = move._replace(increments=jnp.concatenate([move.increments, values]))
        advanced, info = self._settle(population, move, seeds[2], until, lag)
        values = jnp.where(advanced.weights > 0, values, 0)
        unguided = self._unguided(move.clones, advanced.weights)[0]
        return advanced, info._replace(final_mean=jnp.mean(values * unguided, axis=-1)), move.replay

    def _settle(self, population: Population, move: Move, *rest: Any) -> tuple[Population, Info]:
        if not self.units:
            return self._settle_as_it_is(population, move, *rest)
        lines, count = population.lineage, len(self.units)
        units = real(np.append(self.units, np.ones(len(move.increments) - count)))[:, None]
        sums = lines.sums * units
        # A population is kept in the user's units, in which the covariance is lost.
        squares = sums[:, :count, None] * sums[:, None, :count] * population.weights
        lines = lines._replace(sums=sums, covariance=squares.mean(axis=-1))
        scaled = (
            population._replace(lineage=lines),
            move._replace(increments=move.increments * units),
        )
        advanced, info = self._settle_as_it_is(*scaled, *rest)
        lines = advanced.lineage._replace(sums=advanced.lineage.sums / units)
        return advanced._replace(lineage=lines), info._replace(
            line_mean=info.line_mean / units[:, 0]
        )

    def _settle_as_it_is(self, *arguments: Any) -> tuple[Population, Info]:
        if not self.layout.native:
            return settle(*arguments)
        from jaxclone.simulate.engines.native import stages

        return stages.settle(*arguments)

    def some_clones(self, population: Population) -> SomeClones:
        """Pick two clones from each block of lanes: the first, and the largest or one with a bad
        number.
        """
        layout, axis = self.layout, self.dynamics.clone_axis
        sizes = sum(
            (real(jnp.abs(jnp.moveaxis(leaf, axis, 0))) ** 2).reshape(layout.lanes, -1).sum(axis=1)
            for leaf in jax.tree.leaves(population.clones)
        )
        weights = population.weights[jnp.minimum(layout.lane_numbers(), layout.clones - 1)]
        sizes = jnp.where(jnp.isnan(weights), jnp.inf, jnp.where(weights > 0, sizes, -1))
        blocks = ranges.STATES // 2
        lanes = np.resize(np.arange(layout.lanes), (blocks, -(-layout.lanes // blocks)))
        largest = jnp.asarray(lanes)[np.arange(blocks), jnp.argmax(sizes[lanes], axis=1)]
        chosen = jnp.append(largest, jnp.where(sizes[lanes[:, 0]] < 0, largest, lanes[:, 0]))
        states = self.dynamics.unpack(pick_clones(population.clones, chosen, axis))
        seeds = layout.seeds(population.seed, np.arange(chosen.size), np.uint32(2**32 - 1))
        return SomeClones(seeds, states, self._now(population))

    def first_states(self, population: Population) -> PyTree:
        """The plain states of a few clones."""
        layout, dynamics = self.layout, self.dynamics
        lanes = np.arange(FEW_CLONES) % min(layout.lanes, layout.clones)
        states = dynamics.unpack(
            pick_clones(population.clones, jnp.array(lanes), dynamics.clone_axis)
        )
        return take(lax.all_gather(states, AXIS), 0) if layout.devices > 1 else states

    def _now(self, population: Population) -> Array:
        """The last argument of functions that depend on time."""
        timed = self.problem.timed
        return self.problem.time_on(population.clock) if timed else population.steps.astype(int)

    def out_of_range(self, some: SomeClones) -> Array:
        """Flags for ``ranges.refuse``."""
        keys = streams.as_key(some.seeds)
        flags = ranges.out_of_range(self.problem.subject, keys, some.states, some.now)
        return self.layout.largest(flags.astype(jnp.int32))

    def can_move(self, some: SomeClones) -> Array:
        """Whether any of those clones is not absorbed."""

        def moves(key: Array, state: PyTree) -> Array:
            rates = self.problem.model.possible_events(key, state, some.now)[1]
            return jnp.sum(rates > 0) > self.dynamics.idle_events

        found = jnp.any(jax.vmap(moves)(streams.as_key(some.seeds), some.states))
        # Rates that are 0 now may not have been so all along.
        return self.layout.largest((found | self.problem.timed).astype(jnp.int32))

    def _unguided(self, clones: PyTree, weights: Array) -> tuple[Array, Array]:
        if self.problem.guide is None:
            return weights, real(0.0)
        return reweigh(weights, -self._over_states(self.problem.log_r(), clones))

    def snapshot(self, population: Population, with_potentials: bool = True) -> Snapshot:
        """States for this device's lanes, idle ones too; all else for the whole population.

        In continuous time the potentials are slow to compile, so they can be left at 0.
        """
        dynamics, clones = self.dynamics.during(population.clock, 0.0), population.clones
        potentials = pending = dynamics.pending_weights(clones, population.steps.astype(int))
        if potentials is None:
            lanes = self.layout.lanes
            potentials = dynamics.potentials(clones) if with_potentials else jnp.zeros(lanes)
        weights, log_end_factor = self._unguided(clones, population.weights)
        potentials = self.layout.collect(potentials)
        values = jnp.where(weights > 0, self._over_states(self.problem.measure_flat, clones), 0)
        updated, log_update = weights, real(0.0)
        if pending is not None:
            updated, log_update = reweigh(weights, potentials)
        averages, after = (jnp.mean(values * each, axis=-1) for each in (weights, updated))
        states = dynamics.unpack(clones)
        return Snapshot(states, weights, log_end_factor, potentials, averages, after, log_update)
