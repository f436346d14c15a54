"""A tilted generator, held so that its row sums keep their digits.

Its eigenvectors can span more than float64's range. So the right one is kept as its logarithm, and
the generator is rescaled by it. For any rescaling, the least and the greatest row sum bracket the
principal eigenvalue (Collatz and Wielandt).
"""

import dataclasses
import functools
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sparse

Matrix: TypeAlias = sparse.csr_array
EPS = float(np.finfo(np.float64).eps)


class UncertifiedError(ValueError, RuntimeError):
    """The precision of float64 cannot show that an exact answer is right."""


class Edges(NamedTuple):
    """The entry from a source to its target is rate * exp(exponent)."""

    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    exponents: np.ndarray
    doubts: np.ndarray  # bounds on the exponents' rounding

    def take(self, index: np.ndarray) -> "Edges":
        return Edges(*(column[index] for column in self))

    def among(self, states: np.ndarray) -> "Edges":
        """Numbered by their places in that sorted list."""
        sources, targets = np.searchsorted(states, self[:2])
        return self._replace(sources=sources, targets=targets)

    @property
    def logs(self) -> np.ndarray:
        return np.log(self.rates) + self.exponents

    @property
    def entries(self) -> np.ndarray:
        return self.rates * np.exp(self.exponents)


@dataclasses.dataclass(frozen=True)
class Generator:
    """The diagonal is ``own`` less the edges' rates. No edge leads from a state to itself."""

    edges: Edges
    own: np.ndarray
    own_doubts: np.ndarray
    log_scale: np.ndarray  # of the rescalings so far

    @staticmethod
    def of(edges: Edges, own: np.ndarray, own_doubts: np.ndarray) -> "Generator":
        """Make a generator from edges of which some may be loops."""
        loops, size = edges.sources == edges.targets, own.size
        folded = Generator(edges.take(loops), own, own_doubts, np.zeros(size))
        return Generator(edges.take(~loops), folded.sums, folded.rounding, folded.log_scale)

    @property
    def size(self) -> int:
        return self.own.size

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.edges.sources, values, self.size)

    @functools.cached_property
    def _excesses(self) -> np.ndarray:
        return self.edges.rates * np.expm1(self.edges.exponents)

    @functools.cached_property
    def sums(self) -> np.ndarray:
        return self.own + self.by_row(self._excesses)

    @functools.cached_property
    def rounding(self) -> np.ndarray:
        """A bound on the error of each row sum."""
        terms = np.abs(self.own) + self.by_row(np.abs(self._excesses))
        operations = 3 + self.by_row(self._excesses != 0)
        inherited = self.own_doubts + self.by_row(self.edges.entries * self.edges.doubts)
        return inherited + EPS / 2 * operations * terms

    @property
    def bracket(self) -> tuple[float, float]:
        return float(np.min(self.sums - self.rounding)), float(np.max(self.sums + self.rounding))

    @property
    def diagonal(self) -> np.ndarray:
        return self.own - self.by_row(self.edges.rates)

    def off_diagonal(self) -> Matrix:
        """The matrix of the edges. No entry vanishes by underflow, so the classes stay the same."""
        entries = np.maximum(self.edges.entries, 1e-260)
        return Matrix((entries, self.edges[:2]), (self.size,) * 2)

    def matrix(self) -> Matrix:
        return Matrix(self.off_diagonal() + sparse.diags_array(self.diagonal))

    def rescaled(self, log_vector: np.ndarray) -> "Generator":
        edges = self.edges
        steps = log_vector[edges.targets] - log_vector[edges.sources]
        exponents = edges.exponents + steps
        doubts = edges.doubts + EPS / 2 * (np.abs(steps) + np.abs(exponents))
        edges = edges._replace(exponents=exponents, doubts=doubts)
        return Generator(edges, self.own, self.own_doubts, self.log_scale + log_vector)

    def without(self, dropped: np.ndarray) -> "Generator":
        """The generator in which the flagged edges kill, in place of leading anywhere."""
        lost = self.by_row(self.edges.rates * dropped)
        doubts = self.own_doubts + EPS * self.by_row(dropped) * (lost + np.abs(self.own))
        return Generator(self.edges.take(~dropped), self.own - lost, doubts, self.log_scale)

    def transposed(self) -> "Generator":
        edges, zeros = self.edges, np.zeros(self.edges.rates.size)
        entries = np.maximum(edges.entries, 1e-300)
        inflow = np.bincount(edges.targets, entries, self.size)
        degrees = np.bincount(np.concatenate(edges[:2]), minlength=self.size)
        doubts = self.own_doubts + EPS * degrees * (
            inflow + self.by_row(edges.rates) + abs(self.own)
        )
        reverse = Edges(edges.targets, edges.sources, entries, zeros, edges.doubts + EPS)
        return Generator(reverse, self.diagonal + inflow, doubts, np.zeros(self.size))


def log_sums(groups: np.ndarray, logs: np.ndarray, size: int) -> np.ndarray:
    """For each group, the logarithm of the sum of its exp(logs)."""
    top = np.full(size, -np.finfo(np.float64).max)
    np.maximum.at(top, groups, logs)
    with np.errstate(divide="ignore"):
        return top + np.log(np.bincount(groups, np.exp(logs - top[groups]), size))
