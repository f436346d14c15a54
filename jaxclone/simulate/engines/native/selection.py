"""Weighing clones and selecting among them with ``Residual()``, in a traced routine.

``population.reweigh`` and ``sampling.replace`` define what these compute, and the tests compare
them. A CPU takes running sums one clone after another, which needs neither a search nor rounding.
"""

from collections.abc import Sequence

import numpy as np

from jaxclone._core import streams
from jaxclone.simulate.engines.lockstep import SELECT_ABOVE_SPREAD
from jaxclone.simulate.engines.native.sweeps import Largest, Sum, fill, number_in_order, stretches
from jaxclone.simulate.native.compiler.buffers import Buffer
from jaxclone.simulate.native.compiler.functions import exp_and_expm1, log, log1p
from jaxclone.simulate.native.compiler.loops import Variable, each, repeatedly, when
from jaxclone.simulate.native.compiler.numbers import (
    FLOAT,
    INTEGER,
    INTEGER_32,
    Index,
    Number,
    maximum,
    minimum,
    number,
    where,
)


def derive(seed: Sequence[Number], counter: Index, place: int) -> tuple[Number, Number]:
    """The seed that ``streams.derive`` gives in that row."""
    return streams.threefry(seed, number(place, INTEGER_32), number(counter, INTEGER_32))


def reweigh(weights: Buffer, log_factors: Buffer) -> tuple[Number, Number]:
    """Change the weights in place. The log of their growth, and whether a factor is NaN or inf."""
    top, bad = Largest(-np.inf, weights.element), Largest(0.0, weights.element)
    for stretch in stretches(weights.size):
        logs = stretch.of(log_factors)
        top.add(where(stretch.of(weights) > 0, logs, -np.inf))
        bad.add(where(logs < np.inf, number(0.0, weights.element), 1.0))
    highest, (before, after, lost) = top.value, (Sum() for _ in range(3))
    shift = where(highest == -np.inf, 0, highest)
    for stretch in stretches(weights.size):
        old = stretch.of(weights)
        factors, gains = exp_and_expm1(where(old > 0, stretch.of(log_factors) - shift, -np.inf))
        weights[stretch.start] = new = old * factors
        for running, values in ((before, old), (after, new), (lost, old * gains)):
            running.add(values)
    total, loss = after.value, lost.value / before.value
    scale = weights.size.to(FLOAT) / total
    for stretch in stretches(weights.size):
        weights[stretch.start] = where(total > 0, stretch.of(weights).to(FLOAT) * scale, 0)
    # Near 1, the mean's logarithm needs expm1 to keep the digits of a small k.
    grown = where(loss > -0.5, log1p(loss), log(total / before.value))
    growth = highest.to(FLOAT) + where(total > 0, grown, total - np.inf)
    return growth.to(weights.element), bad.value > 0


def residual(seed: Sequence[Number], weights: Buffer, parents: Buffer, room: Buffer) -> None:
    """Clones below the mean copy clones above it. ``room`` has 2 (clones + 1) int32."""
    count = weights.size
    first_vacancy, first_donor = (word.to(INTEGER, signed=False) for word in derive(seed, 0, 1))
    vacancies, donors = room.part(0, count + 1), room.part(count + 1, count + 1)
    surplus = Sum()
    for stretch in stretches(count):
        surplus.add(maximum(0, stretch.of(weights) - 1))
        donors[stretch.start] = (maximum(0, 1 - stretch.of(weights)) * 2.0**30).to(INTEGER_32)
    # A vacancy opens where the running sum of the chances of death, which ``donors`` holds for now,
    # passes a whole number. That sum is in units of 2^-32, so its high word counts the vacancies.
    running = Variable(first_vacancy)
    for clone in each(0, count):
        vacancies[running.value >> 32] = parents[clone] = clone
        running.value += 4 * donors[clone]
    # Rounding can leave a vacancy with no donor among equal weights. Then every clone stays.
    wanted = where(surplus.value > 0, running.value >> 32, 0)
    donors.part(0, wanted + 1).cleared()
    # Donors share out the vacancies in the same way. Each marks the first that it would fill, and
    # one that fills none is overwritten by the next. No clone after the last donor may do that.
    scale, end = wanted.to(FLOAT) / surplus.value * 2.0**32, Variable(where(wanted > 0, count, 0))
    with repeatedly() as go_on_if:
        go_on_if(end.value > 0)
        go_on_if(weights[end.value - 1] <= 1)
        end.value -= 1
    running.value = first_donor ^ (2**32 - 1)
    for clone in each(0, end.value):
        donors[minimum(running.value >> 32, wanted)] = clone
        running.value += (maximum(0, weights[clone] - 1) * scale).to(INTEGER)
    donor = Variable(0)
    for rank in each(0, wanted):
        donor.value = maximum(donor.value, donors[rank])
        parents[vacancies[rank]] = donor.value


def select_if_uneven(
    seed: Sequence[Number], weights: Buffer, parents: Buffer, room: Buffer
) -> tuple[Number, Number]:
    """Select as ``lockstep.select_if_uneven`` does, and change the weights in place.

    Return their spread, and whether it selected.
    """
    squares = Sum()
    for stretch in stretches(weights.size):
        squares.add(stretch.of(weights) * stretch.of(weights))
    mean = squares.value / weights.size
    spread = where(mean > 0, log(mean), mean - np.inf).to(weights.element)
    due = spread > SELECT_ABOVE_SPREAD
    with when(due):
        residual(seed, weights, parents, room)
        fill(weights, 1.0)
    with when(~due):
        number_in_order(parents)
    return spread, due
