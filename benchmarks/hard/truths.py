"""SCGFs from diagonalisation and closed forms, with no code of the package.

Each function gives the value at one k, and a generous estimate of its error.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import linalg

from benchmarks.trust import glauber_scgf

Truth = Callable[[float], tuple[float, float]]
#: The rate at which a site flips, from its value and the sum of its neighbours.
Flip = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: A neighbour that is up for ever.
UP = -1


def _principal(matrix: Any) -> float:
    start = np.ones(matrix.shape[0])
    return float(linalg.eigs(matrix, 1, which="LR", v0=start, ncv=40, tol=1e-10)[0][0].real)


def _activity(
    neighbours: Sequence[Sequence[int]], flip: Flip, k: float, leaks: Sequence[int] = ()
) -> float:
    """Of spins that flip. Each of ``leaks`` has a further neighbour, whose flip up kills."""
    states = np.arange(2 ** len(neighbours))
    spins = [states >> site & 1 for site in range(len(neighbours))] + [np.ones_like(states)]
    rates = np.array(
        [flip(spins[x], sum(spins[y] for y in near)) for x, near in enumerate(neighbours)], float
    )
    exits = rates.sum(axis=0) + sum(flip(0 * states, spins[x]) for x in leaks)
    targets = states ^ 1 << np.arange(len(neighbours))[:, None]
    sources = np.broadcast_to(states, rates.shape)
    hops = sparse.csr_array((np.exp(k) * rates.ravel(), (sources.ravel(), targets.ravel())))
    hops.eliminate_zeros()
    # A state that never moves is not reached either.
    first = int(exits[0] == 0)
    return _principal((hops - sparse.diags_array(exits))[first:, first:])


def facilitated(c: float) -> Flip:
    return lambda spin, near: np.where(spin, 1 - c, c) * near


def infected(infection: float, field: float) -> Flip:
    return lambda spin, near: np.where(spin, 1, infection * near + field)


def _torus(shape: tuple[int, ...], offsets: Sequence[Any]) -> list[list[int]]:
    return [
        [int(np.ravel_multi_index(np.add(site, step), shape, mode="wrap")) for step in offsets]
        for site in np.ndindex(shape)
    ]


def whole(shape: tuple[int, ...], offsets: Sequence[Any], flip: Flip) -> Truth:
    return lambda k: (_activity(_torus(shape, offsets), flip, k), 1e-8)


def from_short_rings(sites: int, offsets: Sequence[int], flip: Flip, extensive: bool) -> Truth:
    """Where correlations are short, the SCGF is proportional to the size, or independent of it."""

    def truth(k: float) -> tuple[float, float]:
        rough, fine = (
            _activity(_torus((ring,), offsets), flip, k) * (sites / ring if extensive else 1)
            for ring in (14, 16)
        )
        return fine, 2 * abs(fine - rough) + 1e-8

    return truth


def one_excitation(dimensions: int, c: float) -> Truth:
    """The East model's inactive phase: one frozen up spin, and the sites nearest downstream."""

    def within(count: int, k: float) -> float:
        places = itertools.product(range(count + 1), repeat=dimensions)
        frozen, *free = sorted(places, key=sum)[: count + 1]
        numbers = {frozen: UP} | {place: number for number, place in enumerate(free)}
        steps = np.eye(dimensions, dtype=int)
        behind = [[tuple(place - step) for step in steps] for place in free]
        neighbours = [[numbers[place] for place in row if place in numbers] for row in behind]
        leaks = [numbers[x] for x in free for step in steps if tuple(x + step) not in numbers]
        return _activity(neighbours, facilitated(c), k, leaks)

    def truth(k: float) -> tuple[float, float]:
        rough, fine = (within(count, k) for count in ((14, 16) if dimensions == 1 else (14, 18)))
        return fine, 2 * abs(fine - rough) + 1e-8

    return truth


def either(below: Truth, above: Truth, boundary: float = 0.0) -> Truth:
    return lambda k: below(k) if k < boundary else above(k)


def published(values: dict[float, float], error: float) -> Truth:
    return lambda k: (values[k], error)


def by_search(start: Any, moves: Callable[[Any], Iterable[Any]], h: Any = lambda x: 0) -> Truth:
    """``moves(state)`` lists each target with its rate and its g."""

    def truth(k: float) -> tuple[float, float]:
        states, numbers, entries = [start], {start: 0}, []
        for source, state in enumerate(states):
            entries.append((source, source, k * h(state)))
            for target, rate, g in moves(state):
                if rate > 0:
                    if numbers.setdefault(target, len(states)) == len(states):
                        states.append(target)
                    entries += [(source, numbers[target], rate * np.exp(k * g))]
                    entries += [(source, source, -rate)]
        rows, columns, values = zip(*entries, strict=True)
        matrix = sparse.csc_array((values, (rows, columns)))
        if len(start) > 2:
            return _principal(matrix), 1e-7
        # No eigenvalue is nearer to the largest row sum than the principal one.
        shift = matrix.sum(axis=1).max() + 1e-3
        return float(linalg.eigs(matrix, 1, sigma=shift, ncv=40)[0][0].real), 1e-7

    return truth


def gas(sites: int, particles: int, rate: Callable[[int, int], float], p: float) -> Truth:
    """Of the current on a ring. States that differ by a rotation count as one."""

    def moves(state: tuple[int, ...]) -> Iterable[Any]:
        for x, (step, share) in itertools.product(range(sites), ((1, p), (-1, 1 - p))):
            if state[x]:
                new, y = list(state), (x + step) % sites
                new[x], new[y] = new[x] - 1, new[y] + 1
                turned = min(tuple(new[turn:] + new[:turn]) for turn in range(sites))
                yield turned, share * rate(state[x], state[y]), step

    return by_search(
        tuple(sorted(np.bincount(np.arange(particles) % sites, minlength=sites))), moves
    )


def jammed(sites: int, particles: int) -> Truth:
    """The TASEP's current at k < 0 (Derrida and Appert, J. Stat. Phys. 94, 1999)."""

    def truth(k: float) -> tuple[float, float]:
        filled, empty = np.expm1(k * particles), np.expm1(k * (sites - particles))
        return filled * empty / np.expm1(k * sites), 10 * (max(filled, empty) + 1) + 1e-8

    return truth


def two_walls(sites: int, particles: int) -> Truth:
    """The SSEP's activity at k < 0: two kinks of the ferromagnetic XXZ chain."""

    def truth(k: float) -> tuple[float, float]:
        overlap = np.exp(-np.arccosh(np.exp(-k)) * min(particles, sites - particles))
        return -np.sqrt(-np.expm1(2 * k)), 10 * overlap + 1e-8

    return truth


def free_fermions(sites: int, beta: float) -> Truth:
    return lambda k: (float(glauber_scgf(sites, beta, k)), 1e-8)
