"""Exact tails of finite chains that also count, in NumPy. Nothing here comes from jaxclone."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy import stats

#: From a state to its moves: each is a target, a rate or a probability, and a whole gain.
Moves = Callable[[Any], Iterable[tuple[Hashable, float, int]]]


class Chain(NamedTuple):
    """The first state is the start. ``moves`` has a matrix for each gain, with column = from."""

    states: list[Any]
    moves: dict[int, scipy.sparse.csr_array]

    @staticmethod
    def of(start: Hashable, moves: Moves) -> "Chain":
        states, numbers, edges = [start], {start: 0}, []
        for source, state in enumerate(states):
            for target, rate, gain in (move for move in moves(state) if move[1] > 0):
                if target not in numbers:
                    numbers[target] = len(states)
                    states.append(target)
                edges.append((gain, numbers[target], source, rate))
        table, matrices = np.array(edges), {}
        for gain in np.unique(table[:, 0]):
            own = table[table[:, 0] == gain]
            entries = own[:, 3], own[:, 1:3].T.astype(int)
            matrices[int(gain)] = scipy.sparse.csr_array(entries, (len(states),) * 2)
        return Chain(states, matrices)

    @property
    def exits(self) -> np.ndarray:
        return sum(matrix.sum(axis=0) for matrix in self.moves.values())


def _ticks(mean: float) -> np.ndarray:
    return stats.poisson.pmf(np.arange(int(mean + 25 * mean**0.5 + 250)), mean)


def law_of_the_count(chain: Chain, time: float, low: int, high: int, discrete: bool) -> np.ndarray:
    """The chances of the totals from ``low`` to ``high``. One that would leave those stays."""
    clock = 1.0 if discrete else chain.exits.max()
    weights = 1.0 * (np.arange(time + 1) == time) if discrete else _ticks(clock * time)
    law, size = np.zeros((len(chain.states), high - low + 1)), high - low + 1
    law[0, -low], found, places = 1, np.zeros(size), np.arange(size)
    shifts = {
        gain: scipy.sparse.csr_array((np.ones(size), (places, np.clip(places + gain, 0, size - 1))))
        for gain in chain.moves
    }
    for each in shifts.values():
        each.resize(size, size)
    stays = np.maximum(1 - chain.exits / clock, 0)[:, None] * (not discrete)
    for weight in weights:
        found += weight * law.sum(axis=0)
        law = stays * law + sum(x @ law @ shifts[gain] for gain, x in chain.moves.items()) / clock
    return found


def share_above(chain: Chain, time: float, inside: Callable[[Any], bool], share: float) -> float:
    """The chance to spend over that share of the time in some states.

    Given the ticks of a Poisson clock and how many of its waits are spent there, it is a beta law.
    """
    clock, marked = chain.exits.max(), np.array(list(map(inside, chain.states)))[:, None]
    weights, tick = _ticks(clock * time), sum(chain.moves.values()) / clock
    law, found = np.zeros((len(marked), weights.size + 1)), 0.0
    law[0, 0], stays = 1, 1 - chain.exits[:, None] / clock
    for ticks, weight in enumerate(weights):
        law = np.where(marked, np.roll(law, 1, axis=1), law)
        tails = stats.binom.cdf(np.arange(weights.size + 1) - 1, ticks, share)
        found += weight * law.sum(axis=0) @ tails
        law = stays * law + tick @ law
    return found
