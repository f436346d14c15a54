"""Gauss-Seidel sweeps towards the principal eigenvector of a restricted generator.

Most restricted generators relax quickly, and then a few sweeps cost far less than one
factorisation. Nothing here is trusted: the bound comes from the row sums that the vector gives.
"""

from typing import Generic, NamedTuple

import numpy as np

from jaxclone.exact.generator import Matrix
from jaxclone.simulate.native.compiler.buffers import Held
from jaxclone.simulate.native.compiler.loops import Variable, each, fold, repeatedly
from jaxclone.simulate.native.compiler.numbers import Number, maximum, minimum, where
from jaxclone.simulate.native.compiler.routines import Call, run_on_the_host

#: About as much work as the methods that take over afterwards.
_MOST_ROUNDS = 150
#: The share of its old value that an entry keeps. It damps the oscillation of a periodic chain.
_KEPT = 0.1


class _Given(NamedTuple, Generic[Held]):
    starts: Held
    targets: Held
    entries: Held
    diagonal: Held
    slack: Held


class _Made(NamedTuple, Generic[Held]):
    right: Held
    left: Held  # a rough left eigenvector, which weighs the rows in the estimate of the eigenvalue
    inflow: Held
    spread: Held  # of the row sums


def sweep(hops: Matrix, diagonal: np.ndarray, slack: float) -> np.ndarray | None:
    """A positive vector whose row sums differ by at most ``slack``, or None if it was not found."""
    lists = (np.asarray(each, np.int32) for each in (hops.indptr, hops.indices))
    numbers = (np.ascontiguousarray(each, float) for each in (hops.data, diagonal, slack))
    right, left, inflow = np.ones((3, diagonal.size))
    given, made = _Given(*lists, *numbers), _Made[np.ndarray](right, left, inflow, np.zeros(1))
    run_on_the_host(_sweep, given, made)
    sound = np.all((made.right > 1e-200) & (made.right < 1e200))
    return made.right if sound and made.spread[0] <= slack else None


def _outflow(given: _Given, made: _Made, row: Number) -> Number:
    def add(place: Number, total: Number) -> list[Number]:
        return [total + given.entries[place] * made.right[given.targets[place]]]

    return fold(add, given.starts[row + 1], [0.0], given.starts[row])[0]


def _relax(old: Number, flow: Number, gap: Number) -> Number:
    """Towards flow / gap. While the eigenvalue is still too low, that may not even be positive."""
    return _KEPT * old + (1 - _KEPT) * where(4 * gap * old > flow, flow / gap, 4 * old)


def _weigh_rows(given: _Given, made: _Made) -> Number:
    """The estimate of the eigenvalue. It notes the spread, and takes a step of the left vector."""
    least, most, total, mass = map(Variable, (np.inf, -np.inf, 0.0, 0.0))
    made.inflow.cleared()
    for row in each(0, given.diagonal.size):
        local = _outflow(given, made, row) / made.right[row] + given.diagonal[row]
        least.value, most.value = minimum(local, least.value), maximum(local, most.value)
        total.value += made.left[row] * made.right[row] * local
        mass.value += made.left[row] * made.right[row]
        for place in each(given.starts[row], given.starts[row + 1]):
            made.inflow[given.targets[place]] += made.left[row] * given.entries[place]
    value, made.spread[0] = total.value / mass.value, most.value - least.value
    for row in each(0, given.diagonal.size):
        old, gap = made.left[row], value - given.diagonal[row]
        made.left[row] = (old + _relax(old, made.inflow[row], gap)) / (2 * mass.value)
    return value


def _sweep(call: Call) -> None:
    given, made, rounds = call.given, call.made, Variable(0)
    size = given.diagonal.size
    with repeatedly() as go_on_if:
        value = _weigh_rows(given, made)
        go_on_if((made.spread[0] > given.slack[0]) & (rounds.value < _MOST_ROUNDS))
        rounds.value += 1
        for turn in each(0, 2 * size):
            row = where(turn < size, turn, 2 * size - 1 - turn)
            gap = value - given.diagonal[row]
            made.right[row] = _relax(made.right[row], _outflow(given, made, row), gap)
