"""Seeds, selection and settling as native calls in a JAX program whose engine moves the clones.

XLA then compiles little but the model's own functions. These routines are compiled once, for all
models and all numbers of clones.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, Numbers, PyTree, Scalar, real, real_dtype
from jaxclone.simulate.engines import lineage
from jaxclone.simulate.engines.native import selection, settling
from jaxclone.simulate.engines.native.settling import Moved, Record, State
from jaxclone.simulate.engines.native.sweeps import Sum, number_in_order, stretches
from jaxclone.simulate.engines.population import Info, Move, Population
from jaxclone.simulate.native.compiler import bridge
from jaxclone.simulate.native.compiler.buffers import Buffer, Held
from jaxclone.simulate.native.compiler.loops import when
from jaxclone.simulate.native.compiler.numbers import (
    Number,
    as_count,
    full,
    interleave,
    is_finite,
)
from jaxclone.simulate.native.compiler.routines import Call, named_buffers


class _ToSeed(NamedTuple, Generic[Held]):
    seed: Held
    numbers: Held
    counter: Held


class _Seeds(NamedTuple):
    pairs: PyTree


def _make_seeds(call: Call) -> None:
    given = call.given
    for stretch in stretches(given.numbers.size):
        numbers = stretch.of(given.numbers)
        counter = full(given.counter.stored(0), stretch.width)
        words = streams.threefry(_seed(given.seed), numbers, counter)
        call.made.pairs[2 * stretch.start] = interleave(*words)


def seeds(seed: Array, numbers: Numbers, counter: jax.typing.ArrayLike) -> Array:
    """The native form of ``streams.in_pairs``."""
    given = _ToSeed(seed, numbers.astype(np.int32), jnp.uint32(counter))
    made = _Seeds(jax.ShapeDtypeStruct((numbers.size, 2), np.uint32))
    return bridge.call(_make_seeds, given, made).pairs


class _ToSelect(NamedTuple):
    seed: Array
    log_factors: Numbers = np.zeros(0, np.int32)


class Selected(NamedTuple, Generic[Held]):
    weights: Held
    parents: Held
    number: Held  # the spread, or the log of the growth
    selected: Held
    room: Held


def _select(body: Callable[[Call], None], weights: Array, given: _ToSelect) -> Selected[Any]:
    shape, count = jax.ShapeDtypeStruct, weights.size
    answers = shape((count,), np.int32), shape((), real_dtype()), shape((), np.bool_)
    return bridge.call(body, given, Selected(weights, *answers, shape((2 * count + 2,), np.int32)))


def _seed(buffer: Buffer) -> list[Number]:
    return [buffer.stored(0), buffer.stored(1)]


def _select_if_uneven(call: Call) -> None:
    made, seed = call.made, _seed(call.given.seed)
    spread, due = selection.select_if_uneven(seed, made.weights, made.parents, made.room)
    made.number[0], made.selected[0] = spread, as_count(due)


def select_if_uneven(seed: Array, weights: Array) -> Selected[Any]:
    return _select(_select_if_uneven, weights, _ToSelect(seed))


def _weigh_and_select(call: Call) -> None:
    made = call.made
    growth, bad = selection.reweigh(made.weights, call.given.log_factors)
    sound = is_finite(growth) & ~bad
    with when(sound):
        selection.residual(_seed(call.given.seed), made.weights, made.parents, made.room)
    with when(~sound):
        number_in_order(made.parents)
    made.number[0], made.selected[0] = growth, as_count(sound)


def weigh_and_select(seed: Array, weights: Array, log_factors: Array) -> Selected[Any]:
    """No clone is replaced after a bad number, or if all have died."""
    return _select(_weigh_and_select, weights, _ToSelect(seed, log_factors))


class _ToSettle(NamedTuple, Generic[Held]):
    parents: Held
    log_weights: Held
    increments: Held
    duration: Held
    log_growth: Held
    fault: Held
    jumps: Held
    selections: Held
    seed: Held
    until: Held
    lag: Held
    samples: Held


_Settled = named_buffers([*State._fields, *Record._fields, "room"])


def _total(counts: Buffer) -> Number:
    total = Sum(0)
    for stretch in stretches(counts.size):
        total.add(stretch.of(counts))
    return total.value


def _parts(made: Any) -> tuple[State, Record]:
    return State._make(made[: len(State._fields)]), Record._make(made[len(State._fields) : -1])


def _settle(call: Call) -> None:
    given, (state, record) = call.given, _parts(call.made)
    scalars = given.duration.stored(0), given.log_growth.stored(0), given.fault[0]
    moved = Moved._make([*given[:3], *scalars, _total(given.jumps), _total(given.selections)])
    limits = given.until, given.lag.stored(0)
    settling.settle(state, moved, record, _seed(given.seed), limits, given.samples, call.made.room)


def settle(
    population: Population, move: Move, seed: Array, until: Array, lag: Scalar
) -> tuple[Population, Info]:
    """The native form of ``engines.settling.settle``."""
    count = population.weights.size
    reals = map(real, (move.log_weights, move.increments, move.duration, move.log_growth))
    counts = (jnp.asarray(x).astype(np.int32) for x in (move.fault, move.jumps, move.selections))
    limits = until, real(lag), lineage.sampled_clones(count)
    given = _ToSettle._make([move.parents, *reals, *counts, seed, *limits])
    state = State.of(population._replace(weights=move.weights, timing=move.timing))
    room = jax.ShapeDtypeStruct((2 * count,), real_dtype())
    made = _Settled._make([*state, *Record.shapes(population.lineage), room])
    state, record = _parts(bridge.call(_settle, given, made))
    return state.population(move.clones), record.info(real(move.log_factor), jnp.zeros(0))
