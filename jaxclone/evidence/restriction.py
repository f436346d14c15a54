"""The tilted generator restricted to a growing set of states.

Its principal eigenvalue is a lower bound on the SCGF. The set grows where the paths that are
conditioned to stay in it most often try to leave.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph

from jaxclone.base.pytrees import PyTree, concatenated, take
from jaxclone.evidence.point import Point
from jaxclone.evidence.survey import BATCH, Seen, survey
from jaxclone.exact import approximate
from jaxclone.exact.generator import Matrix
from jaxclone.processes.states import evenly_weighted

_RELAXING_JUMPS = 40


class _Members(NamedTuple):
    states: PyTree
    hashes: np.ndarray
    diagonal: np.ndarray
    slopes: np.ndarray
    log_r: np.ndarray  # of the right eigenvector
    visits: np.ndarray  # how often the conditioned paths come there


class _Moves(NamedTuple):
    sources: np.ndarray
    slots: np.ndarray
    targets: np.ndarray  # hashes
    entries: np.ndarray
    exponents: np.ndarray
    shares: np.ndarray  # of the entries of the source's row


class Restriction:
    """It starts as the one state of ``seed``.

    Attributes:
        bound: the SCGF is at least this, as of the last ``solve``.
        slope: about k times the mean of A/T on the paths that stay in the set.
        closed: whether no move leaves the set.
    """

    def __init__(self, point: Point, seed: Seen):
        self.point, self.closed, self.slope = point, False, 0.0
        self.bound = -np.inf if point.discrete else float(seed.diagonal[0])
        self.members, self.moves = _members(seed, np.zeros(1), np.ones(1)), _moves(seed, 0)
        #: The members that the seed leads to and back from, and the share of the time in each.
        self.inside, self.stays = np.zeros(1, int), np.ones(1)

    @property
    def size(self) -> int:
        return self.members.hashes.size

    def typical_states(self, count: int) -> PyTree:
        states = take(self.members.states, self.inside[None])
        return take(evenly_weighted(states, self.stays[None], count), 0)

    def _numbers(self) -> np.ndarray:
        """Of the moves' targets; -1 outside the set."""
        hashes, targets = self.members.hashes, self.moves.targets
        order = np.argsort(hashes)
        found = order[np.minimum(np.searchsorted(hashes[order], targets), self.size - 1)]
        return np.where(hashes[found] == targets, found, -1)

    def grow(self, size: int) -> None:
        while self.size < size:
            members, leaving = self.members, take(self.moves, self._numbers() < 0)
            self.closed = not leaving.sources.size
            if self.closed:
                return
            _, first, which = np.unique(leaving.targets, True, True)
            flows = np.bincount(which, members.visits[leaving.sources] * leaving.shares)
            count = min(max(BATCH, self.size // 3), size - self.size)
            chosen = np.argsort(-flows, kind="stable")[:count]
            parents, slots = leaving.sources[first[chosen]], leaving.slots[first[chosen]]
            seen = survey(self.point, take(members.states, parents), slots)
            new = _members(seen, members.log_r[parents], flows[chosen])
            self.moves = concatenated([self.moves, _moves(seen, self.size)])
            self.members = concatenated([members, new])

    def solve(self, slack: float) -> None:
        """The bound may fall short of the eigenvalue by about ``slack``."""
        members, numbers, discrete = self.members, self._numbers(), self.point.discrete
        moves = take(self.moves._replace(targets=numbers), numbers >= 0)
        hops, gains = (
            Matrix((values, (moves.sources, moves.targets)), (self.size,) * 2)
            for values in (moves.entries, moves.entries * moves.exponents)
        )
        classes = csgraph.connected_components(hops, connection="strong")[1]
        self.inside = inside = np.flatnonzero(classes == classes[0])
        hops, gains = hops[inside][:, inside], gains[inside][:, inside]
        diagonal, log_r = members.diagonal[inside], members.log_r[inside]
        if inside.size > 1:
            matrix = Matrix(hops + sparse.diags_array(diagonal))
            slack *= hops.data.max() if discrete else 1
            log_r = approximate.improved(matrix, log_r, _is_thin(matrix), slack)
            members.log_r[inside] = log_r
        driven = approximate.rescaled(hops, log_r)
        exits, gains = driven.sum(axis=1), approximate.rescaled(gains, log_r).sum(axis=1)
        with np.errstate(all="ignore"):
            # For any positive r, the least row sum is a lower bound (Collatz and Wielandt).
            least = np.min(exits + diagonal)
            self.bound = float(np.fmax(self.bound, np.log(least) if discrete else least))
            if inside.size > 1:
                members.visits[inside] = _relaxed(driven, members.visits[inside])
                self.stays = np.nan_to_num(members.visits[inside] / exits) + 1e-300
                self.stays /= self.stays.sum()
            gains = np.nan_to_num(gains / exits) if discrete else gains
        self.slope = float(self.stays @ (members.slopes[inside] + gains))


def _is_thin(matrix: Matrix) -> bool:
    size = matrix.shape[0]
    return size <= 64 or (matrix.nnz < 8 * size and approximate.factorises_cheaply(matrix))


def _relaxed(rates: Matrix, visits: np.ndarray) -> np.ndarray:
    """Nearer to the stationary law of the chain of jumps."""
    exits, backward = rates.sum(axis=1) + 1e-300, rates.T
    for _ in range(_RELAXING_JUMPS):
        visits = (visits + backward @ (visits / exits)) / 2
    return visits


def _members(seen: Seen, log_r: np.ndarray, visits: np.ndarray) -> _Members:
    return _Members(seen.states, seen.hashes, seen.diagonal, seen.slopes, log_r, visits)


def _moves(seen: Seen, first: int) -> _Moves:
    at = rows, _ = np.nonzero(seen.entries)
    shares = seen.entries[at] / seen.entries.sum(axis=1)[rows]
    own = seen.slots, seen.targets, seen.entries, seen.exponents
    return _Moves._make([rows + first, *(part[at] for part in own), shares])
