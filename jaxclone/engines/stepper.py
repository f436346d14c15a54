"""One population's ``init`` and ``step``, for any engine."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone.base import checks, compensated, streams
from jaxclone.base.devices import AXIS
from jaxclone.base.pytrees import Array, PyTree, real, take
from jaxclone.base.reductions import over_clones
from jaxclone.dynamics.chain import ChainDynamics
from jaxclone.dynamics.problem import Problem
from jaxclone.engines import lineage
from jaxclone.engines.discrete import discrete
from jaxclone.engines.event import event
from jaxclone.engines.layout import Layout, pick_clones
from jaxclone.engines.lockstep import lockstep
from jaxclone.engines.population import Engine, Fault, Population, Timing, reweigh
from jaxclone.engines.rejection import rejection
from jaxclone.engines.stepped import stepped
from jaxclone.engines.uniformized import uniformized, warn_if_ticks_are_long
from jaxclone.native.choice import dynamics_on
from jaxclone.processes import ranges
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.diffusion import Diffusion
from jaxclone.selection.cloning import Rejection
from jaxclone.selection.kernel import Kernel, as_kernel
from jaxclone.selection.mckean import Pairwise, Residual

ENGINES = ("lockstep", "event", "uniformized")
FEW_CLONES = 8


class Info(NamedTuple):
    """What one step added to each running total."""

    duration: Array
    log_growth: Array
    log_factor: Array
    collapses: Array
    line_mean: Array  # observables, then measures
    line_covariance: Array
    final_mean: Array  # duration times the measures' average at the step's end
    counts: Array  # jumps // 256, jumps % 256 and selections, since jumps may pass 2^31

    @property
    def jumps(self) -> Array:
        return 256 * real(self.counts[..., 0]) + real(self.counts[..., 1])


class Snapshot(NamedTuple):
    """A population as plain states, and their weights in the unguided tilted process."""

    states: PyTree
    weights: Array
    log_end_factor: Array  # the log of the mean of 1 / r, which the normaliser still lacks
    potentials: Array
    averages: Array  # of the measures
    updated: Array  # in discrete time, the same after this step's potential has acted
    log_update: Array


def choose_engine(problem: Problem, name: str, selection: Any) -> tuple[Engine, Kernel]:
    """The engine and its kernel, once they are known to fit the problem and each other."""
    checks.choice("engine", name, ENGINES)
    default = Pairwise() if name == "event" else Residual()
    kernel = default if selection is None else as_kernel(selection)
    title = f"selection={type(kernel).__name__}(...)"
    chain = isinstance(problem.model, MarkovChain)
    if chain and name != "lockstep":
        raise ValueError(f"engine={name!r} needs continuous time; leave it out for a MarkovChain.")
    diffuses = isinstance(problem.model, Diffusion)
    if diffuses and name != "lockstep":
        raise ValueError(f"engine={name!r} needs jumps; leave it out for a Diffusion.")
    if problem.timed and name == "event":
        raise ValueError("engine='event' rules out time_dependent=True; leave engine out.")
    if name != "event":
        if not kernel.offers("ancestors"):
            no_events = chain or diffuses or problem.timed
            fix = "pass a resampling kernel" if no_events else "pass engine='event'"
            raise ValueError(f"{title} acts one event at a time in continuous time; {fix}.")
        if name == "uniformized":
            warn_if_ticks_are_long(problem)
            return uniformized, kernel
        return discrete if chain else stepped if diffuses else lockstep, kernel
    if isinstance(kernel, Rejection):
        timed = any(observable.per_time for observable in problem.observables)
        if timed or problem.guide is not None or not problem.model.has_moves:
            raise ValueError(
                f"{title} needs a potential proportional to the exit rate, which rules out guides, "
                "marked jumps and per_time; pass selection=Pairwise()."
            )
        return rejection, kernel
    if not kernel.offers("rate"):
        raise ValueError(
            f"{title} has no rate in continuous time; pass engine='lockstep', or one of KillClone, "
            "Pairwise, Residual, Cloning, Rejection and Rate."
        )
    return event, kernel


class Stepper:
    """The pure functions of one problem. Make it inside the traced function that uses it."""

    def __init__(
        self, problem: Problem, engine: Engine, kernel: Kernel, layout: Layout, loop: str = "array"
    ):
        self.problem, self.engine, self.kernel, self.layout = problem, engine, kernel, layout
        self.dynamics = dynamics_on(loop, problem, engine.__name__)

    def _over_states(self, function: Any, clones: PyTree) -> Array:
        return self.layout.collect(jax.vmap(function, out_axes=-1)(self.dynamics.unpack(clones)))

    def pack(self, states: PyTree) -> PyTree:
        return self.dynamics.pack(states)

    def adopt(self, population: Population, other: "Stepper") -> Population:
        """One that was on the other back end."""
        return population._replace(clones=self.pack(other.dynamics.unpack(population.clones)))

    def init(self, seed: Array) -> Population:
        layout, model = self.layout, self.problem.model
        seeds = streams.derive(seed, 0, 2)

        def start_tile(numbers: Array) -> tuple[PyTree, Array]:
            states = jax.vmap(model.start)(streams.keys_for(seeds[0], numbers))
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
        zero = real(0.0)
        measures = self.blank_info().final_mean.size
        return Population(
            clones=clones,
            weights=weights,
            seed=seeds[1],
            steps=jnp.uint32(0),
            clock=jnp.zeros(2),
            growth=jnp.stack([growth, zero]),
            timing=Timing(zero, zero, jnp.int32(0), zero, zero),
            lineage=lineage.begin(layout.clones, self.dynamics.k.size, measures),
            fault=fault.astype(jnp.int32),
            totals=jnp.zeros((2, layout.clones)) if self.problem.keeps_totals else None,
        )

    def step(
        self, population: Population, until: Array, longest: Any, lag: Any
    ) -> tuple[Population, Info]:
        """Advance by at most ``longest``, and never past the compensated pair ``until``."""
        seeds = streams.derive(population.seed, population.steps, 3)
        left = compensated.difference(until, population.clock)
        horizon = real(jnp.clip(left, 0, self.dynamics.whole_steps(longest)))
        move = self.engine(self.dynamics, self.kernel, self.layout, population, seeds, horizon)
        weights, growth = reweigh(move.weights, move.log_weights)
        growth += move.log_growth
        fault = jnp.where(growth == -jnp.inf, Fault.EXTINCT, move.fault)
        jumps = move.jumps
        tallies = ~(move.log_weights < jnp.inf), jumps >> 8, jumps & 255, move.selections
        bad, *counts = over_clones(sums=[each.astype(jnp.int32) for each in tallies])
        broken = (bad > 0) | ~(growth < jnp.inf)
        fault = jnp.where(broken & (move.fault != Fault.EXTINCT), Fault.BAD_NUMBER, fault)
        growth = jnp.where(fault == Fault.EXTINCT, -jnp.inf, growth)

        increments, final = move.increments, jnp.zeros(0)
        if self.problem.measures:
            values = self._over_states(self.problem.measure_flat, move.clones) * move.duration
            values = jnp.where(weights > 0, values, 0)
            increments = jnp.concatenate([increments, values])
            final = jnp.mean(values * self._unguided(move.clones, weights)[0], axis=-1)
        lines, added = lineage.extend(
            population.lineage, move.parents, increments, weights, move.duration, lag
        )
        arrived, totals = move.duration >= left, population.totals
        if totals is not None:
            totals = compensated.add(pick_clones(totals, move.parents), move.increments[0])
        advanced = Population(
            clones=move.clones,
            # After a bad number, the NaN weights show which clones met it.
            weights=jnp.where(fault == Fault.BAD_NUMBER, 0 * move.log_weights + 1, weights),
            seed=seeds[2],
            steps=population.steps + 1,
            clock=jnp.where(arrived, until, compensated.add(population.clock, move.duration)),
            growth=compensated.add(population.growth, growth),
            timing=move.timing._replace(
                unselected_time=move.timing.unselected_time + move.duration,
                unselected_growth=move.timing.unselected_growth + growth,
            ),
            lineage=lines,
            fault=jnp.where(population.fault > 0, population.fault, fault).astype(jnp.int32),
            totals=totals,
        )
        return advanced, Info(
            duration=move.duration,
            log_growth=growth,
            log_factor=real(move.log_factor),
            collapses=real(added.collapsed),
            line_mean=added.mean,
            line_covariance=added.covariance,
            final_mean=final,
            counts=jnp.stack(counts),
        )

    def _some_states(self, population: Population) -> tuple[Array, PyTree]:
        """Keys, and states: from each block of lanes the largest, or one that met a bad number."""
        layout, axis = self.layout, self.dynamics.clone_axis
        sizes = sum(
            (real(jnp.abs(jnp.moveaxis(leaf, axis, 0))) ** 2).reshape(layout.lanes, -1).sum(axis=1)
            for leaf in jax.tree.leaves(population.clones)
        )
        weights = population.weights[jnp.minimum(layout.lane_numbers(), layout.clones - 1)]
        sizes = jnp.where(jnp.isnan(weights), jnp.inf, jnp.where(weights > 0, sizes, -1))
        blocks = min(ranges.STATES // 2, layout.lanes)
        lanes = np.resize(np.arange(layout.lanes), (blocks, -(-layout.lanes // blocks)))
        largest = jnp.asarray(lanes)[np.arange(blocks), jnp.argmax(sizes[lanes], axis=1)]
        chosen = jnp.append(largest, jnp.where(sizes[lanes[:, 0]] < 0, largest, lanes[:, 0]))
        states = self.dynamics.unpack(pick_clones(population.clones, chosen, axis))
        return streams.as_key(streams.derive(population.seed, 2**32 - 1, chosen.size)), states

    def first_states(self, population: Population) -> PyTree:
        """Those of a few clones."""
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

    def out_of_range(self, population: Population) -> Array:
        """Flags for ``ranges.refuse``, from a few clones."""
        step = self._now(population)
        flags = ranges.out_of_range(self.problem.subject, *self._some_states(population), step)
        return self.layout.largest(flags.astype(jnp.int32))

    def can_move(self, population: Population) -> Array:
        """Whether any of a few clones is not absorbed."""

        def moves(key: Array, state: PyTree) -> Array:
            rates = self.problem.model.possible_events(key, state, self._now(population))[1]
            is_listed_chain = isinstance(self.dynamics, ChainDynamics) and self.dynamics.listed
            return jnp.sum(rates > 0) > is_listed_chain

        found = jnp.any(jax.vmap(moves)(*self._some_states(population)))
        # Rates that are 0 now may not have been so all along.
        return self.layout.largest((found | self.problem.timed).astype(jnp.int32))

    def blank_info(self) -> Info:
        tilted, zero = self.dynamics.k.size, real(0.0)
        measures = jax.eval_shape(self.problem.measure_flat, self.problem.state_shape()).size
        lines = jnp.zeros(tilted + measures), jnp.zeros((tilted, tilted))
        return Info(zero, zero, zero, zero, *lines, jnp.zeros(measures), jnp.zeros(3, jnp.int32))

    def _unguided(self, clones: PyTree, weights: Array) -> tuple[Array, Array]:
        if self.problem.guide is None:
            return weights, real(0.0)
        return reweigh(weights, -self._over_states(self.problem.log_r(), clones))

    def snapshot(self, population: Population, with_potentials: bool = True) -> Snapshot:
        """States for this device's lanes, idle ones too; all else for the whole population.

        In continuous time the potentials are slow to compile, so they can be left at 0.
        """
        dynamics, clones = self.dynamics.during(population.clock, 0.0), population.clones
        if isinstance(dynamics, ChainDynamics):
            step = population.steps.astype(int)
            potentials = jax.vmap(dynamics.log_potential, (-1, None))(clones, step)
        else:
            potentials = (
                dynamics.potentials(clones) if with_potentials else jnp.zeros(self.layout.lanes)
            )
        weights, log_end_factor = self._unguided(clones, population.weights)
        potentials = self.layout.collect(potentials)
        values = jnp.where(weights > 0, self._over_states(self.problem.measure_flat, clones), 0)
        updated, log_update = weights, real(0.0)
        if isinstance(dynamics, ChainDynamics):
            updated, log_update = reweigh(weights, potentials)
        averages, after = (jnp.mean(values * each, axis=-1) for each in (weights, updated))
        states = dynamics.unpack(clones)
        return Snapshot(states, weights, log_end_factor, potentials, averages, after, log_update)
