"""Guides that are linear in their parameters, on a sample of states.

Such a log r is a weighted sum of *features* of the state. A feature's *flow* is the rate at which
the guided dynamics change it, and is also the derivative of the potential by the feature's weight.
The features are shared by all sites, so a sample determines them better as the lattice grows.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import scipy

from jaxclone._core.pytrees import PyTree
from jaxclone.guides import Clusters, Pairs
from jaxclone.guides.couplings import periodic_tails, translation_invariant
from jaxclone.guides.family import Family, Sum
from jaxclone.guides.local import Term
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.process import Process
from jaxclone.processes.rule import Grid
from jaxclone.solvers.training.newton.moves import Moves, wrapped

_MOST_ENTRIES = 1024
#: Before any data, how alike the entries are of two patterns that differ at one site. A pattern
#: that is too rare to be seen so takes after those that resemble it.
_LIKENESS = 0.8
#: Couplings are free up to this distance. Beyond it they follow splines, with knots ever wider.
_FREE_DISTANCE, _KNOT_RATIO = 4, 1.45


class Features(Protocol):
    """A family on one sample. Rates and ratios come as one array for each of its ``Moves``."""

    #: The features of each state, shaped (states, features).
    values: np.ndarray
    #: A change of the weights is expected to be this matrix times independent unit normals.
    prior: np.ndarray

    def log_ratios(self, parameters: PyTree) -> list[np.ndarray]: ...

    def flows(self, rates: Sequence[np.ndarray]) -> np.ndarray: ...

    def changed(self, parameters: PyTree, change: np.ndarray) -> PyTree:
        """The parameters, after that change of the features' weights."""


def _window_codes(
    term: Term, grid: Grid, sample: np.ndarray, codes: np.ndarray, moves: Moves
) -> tuple[np.ndarray, np.ndarray]:
    """The codes of the windows that each event changes, before it and after: (events, windows)."""
    windows = term.windows(moves.writes, grid.shape)
    starts = np.array([wrapped(grid, start) for start in windows], int).reshape(-1, grid.size)
    # Each site's row has all the windows round it, so an event reads them in one piece.
    around = np.take(codes, starts.T, axis=1).reshape(sample.size, -1)
    before = np.take(around, moves.states * grid.size + moves.sites, axis=0)
    after, worths = before.copy(), np.array(list(windows.values()), np.int32)
    for offset, steps, worth in zip(moves.writes, moves.steps, worths.T, strict=True):
        old = sample.ravel()[moves.places(grid, offset)]
        change = np.clip(old + steps, 0, term.levels - 1) - np.clip(old, 0, term.levels - 1)
        after += change[:, None] * worth
    return before, after


class _ClusterFeatures:
    """How many windows have each pattern."""

    def __init__(self, family: Clusters, model: Lattice, sample: np.ndarray, moves: list[Moves]):
        term, grid = family._form(model), model.grid
        digits, codes = np.clip(sample, 0, term.levels - 1), np.zeros(sample.shape, np.int32)
        for offset in reversed(term.offsets):
            codes *= term.levels
            codes += np.take(digits, wrapped(grid, offset), axis=1)
        self.shape = len(sample), term.table.size
        self.values = self._totals(codes, np.ones(codes.size), np.arange(len(sample) + 1))
        one_site = np.linalg.cholesky(_LIKENESS + (1 - _LIKENESS) * np.eye(term.levels))
        self.prior = functools.reduce(np.kron, [one_site] * len(term.offsets))
        self.codes = [_window_codes(term, grid, sample, codes, each) for each in moves]
        self.firsts = [np.searchsorted(x.states, np.arange(len(sample) + 1)) for x in moves]

    def _totals(self, codes: np.ndarray, amounts: np.ndarray, firsts: np.ndarray) -> np.ndarray:
        """For each state, the amounts by code. Its rows of ``codes`` begin at its ``firsts``."""
        starts = (firsts * codes.shape[1]).astype(np.int32)
        return scipy.sparse.csr_array((amounts, codes.ravel(), starts), self.shape).toarray()

    def log_ratios(self, parameters: PyTree) -> list[np.ndarray]:
        def sums(codes: np.ndarray) -> np.ndarray:
            starts = np.arange(len(codes) + 1, dtype=np.int32) * codes.shape[1]
            entries = np.ones(codes.size, parameters.dtype), codes.ravel(), starts
            return scipy.sparse.csr_array(entries, (len(codes), parameters.size)) @ parameters

        return [sums(after) - sums(before) for before, after in self.codes]

    def flows(self, rates: Sequence[np.ndarray]) -> np.ndarray:
        flows = np.zeros(self.shape)
        for (before, after), firsts, own in zip(self.codes, self.firsts, rates, strict=True):
            amounts = own.astype(np.float32).repeat(before.shape[1])
            flows += self._totals(after, amounts, firsts) - self._totals(before, amounts, firsts)
        return flows

    def changed(self, parameters: PyTree, change: np.ndarray) -> PyTree:
        return (parameters + change).astype(parameters.dtype)


def _splines(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Smooth bumps round a ring, shaped (displacements, bumps); and the distance of each."""
    knots = list(range(min(_FREE_DISTANCE, size // 2) + 1))
    while knots[-1] < size // 2:
        further = round(knots[-1] * _KNOT_RATIO)
        knots.append(further if further * np.sqrt(_KNOT_RATIO) < size // 2 else size // 2)
    places = np.unique(np.mod([*knots, *np.negative(knots)], size))
    ones = np.eye(places.size)[np.arange(places.size + 1) % places.size]
    bumps = scipy.interpolate.CubicSpline(np.append(places, size), ones, bc_type="periodic")
    return bumps(np.arange(size)), np.minimum(places, size - places)


@functools.lru_cache(2)
def _shapes(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Even functions of the displacement, on a last axis; and the size to expect of each."""
    bumps, distances = zip(*map(_splines, shape), strict=True)
    products = functools.reduce(np.kron, bumps).reshape(*shape, -1)
    axes = tuple(range(len(shape)))
    even = products + np.roll(np.flip(products, axes), 1, axes)
    # Bumps at opposite displacements have become one.
    kept = np.unique(even.reshape(-1, even.shape[-1]).round(9), return_index=True, axis=1)[1]
    distance = functools.reduce(np.add.outer, distances).ravel()[kept]
    tails = periodic_tails(shape)
    # The steepest tail acts on the longest waves alone, which a sample says least about.
    steepest = 8 / np.abs(np.fft.fftn(tails[..., -1])).max()
    sizes = np.concatenate([0.75 / np.maximum(distance, 3), [4.0, 4.0, 4.0, steepest]])
    return np.concatenate([even[..., kept], tails], axis=-1).reshape(-1, sizes.size), sizes


class _PairFeatures:
    """The sum of the values; then their correlation, weighed by each of the ``_shapes``."""

    def __init__(self, model: Lattice, sample: np.ndarray, moves: list[Moves]):
        self.grid, self.moves = model.grid, moves
        self.shapes, sizes = _shapes(self.grid.shape)
        self.prior, self.axes = np.diag(np.append(1, sizes)), range(1, 1 + len(self.grid.shape))
        # Pairs are centred on half filling, if there are two levels.
        self.waves = self._transformed(sample - 0.5 * (model.levels == 2))
        self.spectra = self._transformed(self.shapes.T).real.reshape(sizes.size, -1).T
        # The transform of real numbers leaves out the mirror images of its waves.
        numbers = np.indices(self.waves.shape[1:])[-1].ravel()
        self.spectra *= np.where(2 * numbers % self.grid.shape[-1], 2, 1)[:, None] / self.grid.size
        self.values = np.column_stack([sample.sum(axis=1), self._with(self.waves) / 2])
        self.places = [[x.places(self.grid, offset) for offset in x.writes] for x in moves]

    def _transformed(self, rows: np.ndarray) -> np.ndarray:
        return scipy.fft.rfftn(rows.reshape(-1, *self.grid.shape), axes=self.axes)

    def _with(self, waves: np.ndarray) -> np.ndarray:
        """For each state and shape J, the sum of J(x - y) n(x) v(y), given the transform of v."""
        products = waves.real * self.waves.real + waves.imag * self.waves.imag
        return products.reshape(len(products), -1) @ self.spectra

    def _within(self, moves: Moves) -> list[tuple[int, np.ndarray]]:
        """For each two of an event's writes: their displacement, and what multiplies its J."""
        found = []
        for a, b in itertools.combinations_with_replacement(range(len(moves.writes)), 2):
            gap = np.subtract(moves.writes[a], moves.writes[b])
            place = int(np.ravel_multi_index(tuple(gap), self.grid.shape, mode="wrap"))
            found.append((place, moves.steps[a] * moves.steps[b] * (0.5 if a == b else 1.0)))
        return found

    def log_ratios(self, parameters: PyTree) -> list[np.ndarray]:
        tails = self.shapes[:, -parameters["tails"].size :] @ parameters["tails"]
        spectrum = self._transformed(parameters["couplings"].ravel() / 4 + tails).real
        profile = scipy.fft.irfftn(spectrum, self.grid.shape, self.axes).ravel()
        fields = scipy.fft.irfftn(spectrum * self.waves, self.grid.shape, self.axes).ravel()
        fields += parameters["field"]
        return [
            sum(
                (fields[at] * step for at, step in zip(places, each.steps, strict=True)),
                np.zeros(each.sites.size),
            )
            + sum(profile[gap] * product for gap, product in self._within(each))
            for each, places in zip(self.moves, self.places, strict=True)
        ]

    def flows(self, rates: Sequence[np.ndarray]) -> np.ndarray:
        count = len(self.values)
        drifts, within = np.zeros(count * self.grid.size), np.zeros((count, self.shapes.shape[1]))
        for each, places, own in zip(self.moves, self.places, rates, strict=True):
            for at, step in zip(places, each.steps, strict=True):
                np.add.at(drifts, at, own * step)
            for gap, product in self._within(each):
                within += np.outer(np.bincount(each.states, own * product, count), self.shapes[gap])
        total = drifts.reshape(count, -1).sum(axis=1)
        return np.column_stack([total, self._with(self._transformed(drifts)) + within])

    def changed(self, parameters: PyTree, change: np.ndarray) -> PyTree:
        field, bumps, tails = np.split(change, [1, change.size - parameters["tails"].size])
        couplings = 4 * (self.shapes[:, : bumps.size] @ bumps).reshape(self.grid.shape)
        changes = {"field": field[0], "couplings": couplings, "tails": tails}
        return {name: np.asarray(x + changes[name], x.dtype) for name, x in parameters.items()}


class _SumFeatures:
    def __init__(self, family: Sum, model: Lattice, sample: np.ndarray, moves: list[Moves]):
        self.parts = [features_of(part, model, sample, moves) for part in family.families]
        self.values = np.hstack([part.values for part in self.parts])
        self.prior = scipy.linalg.block_diag(*(part.prior for part in self.parts))

    def log_ratios(self, parameters: PyTree) -> list[np.ndarray]:
        first, second = (x.log_ratios(own) for x, own in zip(self.parts, parameters, strict=False))
        return list(map(np.add, first, second))

    def flows(self, rates: Sequence[np.ndarray]) -> np.ndarray:
        return np.hstack([part.flows(rates) for part in self.parts])

    def changed(self, parameters: PyTree, change: np.ndarray) -> PyTree:
        changes = np.split(change, [len(self.parts[0].prior)])
        parts = zip(self.parts, parameters, changes, strict=False)
        return (*(part.changed(own, step) for part, own, step in parts), parameters[2])


def has_features(family: Family, model: Process) -> bool:
    """A subclass may change log r, so it has none."""
    if not isinstance(model, Lattice):
        return False
    if type(family) is Sum:
        return all(has_features(part, model) for part in family.families)
    if type(family) is Clusters:
        return family._form(model).table.size <= _MOST_ENTRIES
    return type(family) is Pairs and translation_invariant(model)


def features_of(family: Family, model: Lattice, sample: np.ndarray, moves: list[Moves]) -> Features:
    """The features of a sample that is shaped (states, sites)."""
    if type(family) is Sum:
        return _SumFeatures(family, model, sample, moves)
    if type(family) is Clusters:
        return _ClusterFeatures(family, model, sample, moves)
    return _PairFeatures(model, sample, moves)
