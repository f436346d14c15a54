"""The tilted generator restricted to a growing set of states.

Its principal eigenvalue is a lower bound on the SCGF. The set grows where the paths that are
conditioned to stay in it most often try to leave.

It keeps only a 64-bit hash of each target, and makes a state only once that is chosen.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph

from jaxclone._core.pytrees import PyTree, concatenated, take
from jaxclone.exact import approximate
from jaxclone.exact.generator import Matrix
from jaxclone.processes.states import evenly_weighted
from jaxclone.simulate.native.choice import trouble_with_llvm
from jaxclone.simulate.survey.definition import BATCH, Seen, survey
from jaxclone.simulate.survey.point import Point

_RELAXING_JUMPS = 40
#: Up to this many, a dense product takes less time than the mere call of a sparse one.
_DENSE_STATES = 64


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
    numbers: np.ndarray  # of the targets among the members, or -1


class Restriction:
    """A set of states, which starts as the one state of ``seed``.

    Attributes:
        bound: the SCGF is at least this, as of the last ``solve``.
        slope: about k times the mean of A/T on the paths that stay in the set.
        closed: whether no move leaves the set.
    """

    def __init__(self, point: Point, seed: Seen):
        self.point, self.closed, self.slope = point, False, 0.0
        self.bound = float(point.timeline.scgf(seed.diagonal[0]))
        self.members, self.moves = _members(seed, np.zeros(1), np.ones(1)), _moves(seed, 0)
        #: The members that the seed leads to and back from, and the share of the time in each.
        self.inside, self.stays = np.zeros(1, int), np.ones(1)
        #: The moves that lead out of the set, in the order of their targets.
        self._leaving = np.zeros(0, int)
        self._number_targets(0)

    @property
    def size(self) -> int:
        return self.members.hashes.size

    def typical_states(self, count: int) -> PyTree:
        states = take(self.members.states, self.inside[None])
        return take(evenly_weighted(states, self.stays[None], count), 0)

    def _take_in(self, members: _Members, moves: _Moves) -> None:
        states = concatenated([self.members.states, members.states])
        self.members = _Members._make([states, *_joined(self.members[1:], members[1:])])
        first, self.moves = self.moves.sources.size, _Moves._make(_joined(self.moves, moves))
        self._number_targets(first)

    def _number_targets(self, first: int) -> None:
        """Find which moves now end in the set: those that left it so far, and new ones from
        ``first`` on.
        """
        hashes, moves = self.members.hashes, self.moves
        unknown = np.append(self._leaving, first + np.argsort(moves.targets[first:]))
        # This only has to merge two lists that are in order.
        unknown = unknown[np.argsort(moves.targets[unknown], kind="stable")]
        targets = moves.targets[unknown]
        starts, ends = (np.searchsorted(targets, hashes, side) for side in ("left", "right"))
        reached = np.repeat(np.arange(self.size), ends - starts)
        places = np.arange(reached.size) + (ends - np.cumsum(ends - starts))[reached]
        moves.numbers[unknown[places]] = reached
        self._leaving = np.delete(unknown, places)

    def grow(self, size: int) -> None:
        while self.size < size:
            members, moves, leaving = self.members, self.moves, self._leaving
            self.closed = not leaving.size
            if self.closed:
                return
            targets = moves.targets[leaving]
            first = np.flatnonzero(np.append(True, targets[1:] != targets[:-1]))
            flows = np.add.reduceat(
                members.visits[moves.sources[leaving]] * moves.shares[leaving], first
            )
            count = min(max(BATCH, self.size // 3), size - self.size)
            chosen = np.argsort(-flows, kind="stable")[:count]
            parents, slots = (each[leaving[first[chosen]]] for each in (moves.sources, moves.slots))
            seen = survey(self.point, take(members.states, parents), slots)
            self._take_in(
                _members(seen, members.log_r[parents], flows[chosen]), _moves(seen, self.size)
            )

    def _within_the_class(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find ``inside``. The moves that stay there, and their sources and targets among it."""
        moves = self.moves
        kept = np.flatnonzero(moves.numbers >= 0)
        sources, targets = moves.sources[kept], moves.numbers[kept]
        graph = _matrix(np.ones(kept.size), sources, targets, self.size)
        graph.sum_duplicates()
        classes = csgraph.connected_components(graph, connection="strong")[1]
        is_inside = classes == classes[0]
        self.inside, places = np.flatnonzero(is_inside), np.cumsum(is_inside) - 1
        stays = is_inside[sources] & is_inside[targets]
        return kept[stays], places[sources[stays]], places[targets[stays]]

    def solve(self, slack: float) -> None:
        """The bound may fall short of the eigenvalue by about ``slack``."""
        members, timeline = self.members, self.point.timeline
        (kept, sources, targets), inside = self._within_the_class(), self.inside
        entries, diagonal = self.moves.entries[kept], members.diagonal[inside]

        def rescaled(log_r: np.ndarray) -> np.ndarray:
            return entries * np.exp(np.minimum(log_r[targets] - log_r[sources], 600))

        log_r = members.log_r[inside]
        if inside.size > 1:
            slack /= float(timeline.scgf_slope(entries.max()))
            hops = _matrix(rescaled(log_r), sources, targets, inside.size)
            members.log_r[inside] = log_r = log_r + _log_eigenvector(hops, diagonal, slack)
        driven = rescaled(log_r)
        exits = np.bincount(sources, driven, inside.size)
        gains = np.bincount(sources, driven * self.moves.exponents[kept], inside.size)
        with np.errstate(all="ignore"):
            # For any positive r, the least row sum is a lower bound (Collatz and Wielandt).
            least = np.min(exits + diagonal)
            self.bound = float(np.fmax(self.bound, timeline.scgf(least)))
            if inside.size > 1:
                jumps = _matrix(driven / (exits + 1e-300)[sources], sources, targets, inside.size)
                members.visits[inside] = _relaxed(jumps, members.visits[inside])
                self.stays = np.nan_to_num(members.visits[inside] / exits) + 1e-300
                self.stays /= self.stays.sum()
            gains = np.nan_to_num(gains * timeline.scgf_slope(exits))
        self.slope = float(np.sum(self.stays * (members.slopes[inside] + gains)))


def _joined(first: Iterable[np.ndarray], second: Iterable[np.ndarray]) -> list[np.ndarray]:
    return list(map(np.concatenate, zip(first, second, strict=True)))


def _matrix(entries: np.ndarray, sources: np.ndarray, targets: np.ndarray, size: int) -> Matrix:
    """The sources are in order."""
    starts = np.searchsorted(sources, np.arange(size + 1))
    return Matrix((entries, targets.astype(np.int32), starts.astype(np.int32)), (size, size))


def _log_eigenvector(hops: Matrix, diagonal: np.ndarray, slack: float) -> np.ndarray:
    """The logarithm of the right eigenvector, up to a constant.

    The row sums that it gives may differ by about ``slack``.
    """
    if not trouble_with_llvm():
        from jaxclone.diagnostics.native.sweeps import sweep

        if (found := sweep(hops, diagonal, slack)) is not None:
            return np.log(found / found.max())
    matrix = Matrix(hops + sparse.diags_array(diagonal))
    return approximate.improved(matrix, np.zeros(diagonal.size), _is_thin(matrix), slack)


def _is_thin(matrix: Matrix) -> bool:
    size = matrix.shape[0]
    return size <= 64 or (matrix.nnz < 8 * size and approximate.factorises_cheaply(matrix))


def _relaxed(jumps: Matrix, visits: np.ndarray) -> np.ndarray:
    """Bring the visits nearer to the stationary law of the chain with those probabilities."""
    backward = jumps.toarray().T if visits.size <= _DENSE_STATES else jumps.T
    for _ in range(_RELAXING_JUMPS):
        visits = visits + backward @ visits
    return visits / 2.0**_RELAXING_JUMPS


def _members(seen: Seen, log_r: np.ndarray, visits: np.ndarray) -> _Members:
    return _Members(seen.states, seen.hashes, seen.diagonal, seen.slopes, log_r, visits)


def _moves(seen: Seen, first: int) -> _Moves:
    at = rows, _ = np.nonzero(seen.entries)
    shares = seen.entries[at] / seen.entries.sum(axis=1)[rows]
    own = seen.slots, seen.targets, seen.entries, seen.exponents
    return _Moves._make([rows + first, *(part[at] for part in own), shares, np.full(rows.size, -1)])
