"""The native loop for a ``from_matrix`` chain. JAX tabulates every state, so any observable and any
guide will do, and a jump costs O(log (longest row))."""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, dot, real
from jaxclone.processes.jump import MatrixProcess
from jaxclone.processes.observable import all_g, all_h
from jaxclone.simulate.native import clocks
from jaxclone.simulate.native.clocks import Tally
from jaxclone.simulate.native.compiler.buffers import Buffer, Held
from jaxclone.simulate.native.compiler.numbers import (
    INTEGER,
    WIDTH,
    Index,
    Number,
    as_bits,
    stack,
    where,
)
from jaxclone.simulate.native.compiler.routines import Call
from jaxclone.simulate.native.descent import Descent
from jaxclone.simulate.native.handles import Code, Loop
from jaxclone.simulate.native.interface import Made, NativeDynamics, tilted
from jaxclone.simulate.native.lanes import in_lanes
from jaxclone.simulate.native.sum_trees import FAN


class _Counts(NamedTuple):
    tally: Tally
    depth: int
    lanes: int


class _Given(NamedTuple, Generic[Held]):
    remaining: Held
    seed: Held
    controls: Held
    widths: Held  # of each level of a state's tree, from the top; the last is that of its row
    totals: Held  # for each state: the tilted exit rate, its excess, and each h
    trees: Held  # the levels in turn, each shaped (states, width)
    targets: Held  # (states, width)
    gains: Held  # (states, width, observables)
    losses: (
        Held  # -inf for a state that kills. A clone stays there, and loses its weight at the end
    )


class _Space(NamedTuple):
    owners: Buffer
    states: Buffer
    clocks: Buffer


class NativeMatrix(NativeDynamics[MatrixProcess]):
    tile = 4096

    def pack(self, states: Array) -> Array:
        return states.astype(jnp.int32)[:, None]

    def unpack(self, clones: Array) -> Array:
        return clones[:, 0].astype(self.problem.state_shape().dtype)

    def loop(self) -> Loop:
        model = self.problem.model
        observables, states = self.problem.observables, jnp.arange(len(model.rows.targets))
        targets, rates = jax.vmap(model.moves)(states)
        of_row = jax.vmap(lambda state, target: all_g(observables, state, target), (None, 0))
        gains = jnp.where(rates[..., None] == 0, 0, jax.vmap(of_row)(states, targets))
        log_r = jax.vmap(self.problem.log_r())(states)
        rates = jnp.where(jnp.all(jnp.isfinite(gains), axis=-1), rates, jnp.nan)
        rates, excess = tilted(rates, dot(gains, self.k) + (log_r[targets] - log_r[:, None]))
        flows = jax.vmap(lambda state: all_h(observables, state))(states)[:, self.timed]
        totals = jnp.column_stack([rates.sum(axis=1), excess.sum(axis=1), flows])
        kills = totals[:, 1] + dot(flows, self.k[np.array(self.timed, int)]) == -jnp.inf
        levels = [_in_whole_nodes(rates)]
        while levels[0].shape[1] > FAN:
            levels.insert(0, _in_whole_nodes(levels[0].reshape(states.size, -1, FAN).sum(axis=2)))
        tables = (
            np.array([level.shape[1] for level in levels], np.int32),
            jnp.where(kills[:, None], 0, totals),
            jnp.hstack([level.ravel() for level in levels]),
            _in_whole_nodes(targets.astype(jnp.int32)),
            _in_whole_nodes(gains),
            real(jnp.where(kills, -jnp.inf, 0)),
        )
        counts, made = _Counts(self.tally, len(levels), self.lanes), Made.dtypes(np.int32)
        rows = tuple(_scratch_rows(self.tally))
        return Loop(Code(_advance, _Given, made, counts, rows, 4 * WIDTH), tables)


def _in_whole_nodes(rows: Array) -> Array:
    return jnp.pad(rows, [(0, 0), (0, -rows.shape[1] % FAN), *[(0, 0)] * (rows.ndim - 2)])


def _scratch_rows(tally: Tally) -> list[int]:
    return [1, 1, tally.rows]


def _prepare(
    given: _Given, made: Made, counts: _Counts, worker: Index
) -> tuple[_Given, Made, _Space]:
    rows = _scratch_rows(counts.tally)
    owners, states, times = made.scratch.share(worker, rows, counts.lanes).cleared().split(rows)
    times = clocks.in_room(times, given.totals.dtype)
    return given, made, _Space(owners, states.view(np.int32), times)


def _state_count(given: _Given, counts: _Counts) -> Number:
    return given.totals.size // (2 + counts.tally.timed)


def _admit(
    given: _Given, made: Made, space: _Space, counts: _Counts, lane: Index, clone: Index
) -> None:
    state = made.clones[clone]
    listed = (state >= 0) & (state < _state_count(given, counts))
    space.owners[lane], space.states[lane] = clone, where(listed, state, 0)
    number, jumps = given.controls[0] + clone, where(listed, given.controls[1], 0)
    clocks.start(
        space.clocks, counts.tally, lane, given.seed, number, jumps, given.remaining[clone]
    )
    clocks.set_bounds(space.clocks, counts.tally, lane, given, clone)


def _tick(given: _Given, made: Made, space: _Space, counts: _Counts) -> Number:
    tally, states, fields = counts.tally, space.states.row(0), 2 + counts.tally.timed
    rate, excess, *flows = (given.totals.gather(states * fields + n) for n in range(fields))
    for timed, flow in enumerate(flows):
        clocks.put(space.clocks, tally.flow(timed), None, flow)
    draw = clocks.exponential(space.clocks, given.totals.dtype)
    jumps = clocks.tick(space.clocks, tally, draw, rate, excess)
    descent, place, start = Descent(space.clocks), 0 * states, 0
    for level in range(counts.depth):
        width = given.widths[level]
        first = (states * width + FAN * place + start).to(INTEGER)
        nodes = [given.trees.stored(first[lane], FAN) for lane in range(counts.lanes)]
        place = FAN * place + descent.choose([stack([x[n] for x in nodes]) for n in range(FAN)])
        start += width * _state_count(given, counts)
    entries = states * width + place
    space.states.set_row(0, where(jumps, given.targets.gather(entries), states))
    for observable in range(tally.observables):
        gains = where(jumps, given.gains.gather(entries * tally.observables + observable), 0)
        clocks.add(space.clocks, tally.gain(observable), None, gains)
    return as_bits(jumps)


def _discharge(given: _Given, made: Made, space: _Space, counts: _Counts, lane: Index) -> None:
    made.clones[space.owners[lane]] = space.states[lane]
    clocks.add(space.clocks, clocks.LOG_WEIGHT, lane, given.losses[space.states[lane]])
    clocks.report(made, space.clocks, counts.tally, lane, space.owners[lane])


def _advance(call: Call) -> None:
    in_lanes(call, _prepare, _admit, _tick, _discharge, call.counts.lanes)
