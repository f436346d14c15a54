"""The certified eigenvalue and eigenvectors of any generator, from its communicating classes."""

import functools
import graphlib
import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csgraph
from scipy.special import logsumexp

from jaxclone._core import checks
from jaxclone.exact import approximate, perron
from jaxclone.exact.elimination import Elimination, TooHard
from jaxclone.exact.generator import Generator, Matrix, UncertifiedError

#: Relative errors: the most for the eigenvalue, and for the vectors with a warning and without.
_VALUE_TOLERANCE, _VECTOR_LIMIT, _VECTOR_TOLERANCE = 1e-7, 0.02, 1e-4
_ADVICE = (
    "The model's rates span too many orders of magnitude for its size, or two phases are tied; "
    "use a smaller system, closer rates or another k"
)


class Classes:
    """The communicating classes of a generator.

    ``low`` and ``high`` bracket the eigenvalue, and ``lows`` and ``highs`` each class's own.
    """

    def __init__(self, generator: Generator, vectors: bool = False, negligible: float = 0.0):
        """An error of ``negligible`` in the eigenvalue is tolerated, however small that is."""
        self.generator, edges = generator, generator.edges
        count, self.labels = csgraph.connected_components(generator.off_diagonal(), True, "strong")
        between = self.labels[edges.sources] != self.labels[edges.targets]
        self._between, self._apart = edges.take(between), generator.without(between)
        self._members = _Groups(self.labels, count)
        self._inner = _Groups(self.labels[self._apart.edges.sources], count)
        self.lows, self.highs = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(self.lows, self.labels, self._apart.sums - self._apart.rounding)
        np.maximum.at(self.highs, self.labels, self._apart.sums + self._apart.rounding)

        self._solutions: dict[int, perron.Solution] = {}
        tolerated, known = np.full(count, negligible), self.lows.max()
        larger = np.flatnonzero(np.bincount(self.labels) > 1)
        for label in larger[np.argsort(-self.highs[larger])]:
            part = self._part(label)
            # Row sums of both signs may cancel, and zero has no relative accuracy.
            if self.lows[label] < 0 < self.highs[label] and not _has_one_sign(part):
                tolerated[label] = max(negligible, _VALUE_TOLERANCE * part.edges.rates.min())
            if self.highs[label] >= known:
                found = self._solutions[label] = perron.solve(part, vectors, tolerated[label])
                self.lows[label], self.highs[label] = found.low, found.high
                known = max(known, found.low)
        self.low, self.high = self.lows.max(), self.highs.max()
        self._tolerated = tolerated[self.highs.argmax()]

    def _part(self, label: int) -> Generator:
        members, whole = self._members[label], self._apart
        edges = whole.edges.take(self._inner[label]).among(members)
        return Generator(edges, whole.own[members], whole.own_doubts[members], 0.0 * members)

    def eigenvalue(self) -> float:
        value, error = (self.low + self.high) / 2, (self.high - self.low) / 2
        if error <= max(_VALUE_TOLERANCE * abs(value), self._tolerated, 1e-290):
            return float(value) if abs(value) > error else 0.0
        # A single state's row sum is as exact as the model's own numbers.
        if (
            self._members[self.highs.argmax()].size == 1
            and self.lows.argmax() == self.highs.argmax()
        ):
            return float(value)
        raise UncertifiedError(
            f"the eigenvalue is only known to lie from {self.low:.10g} to {self.high:.10g}. "
            + _ADVICE
        )

    @functools.cached_property
    def leading(self) -> np.ndarray:
        """For each class, whether its eigenvalue is the principal one, as far as float64 shows."""
        solved = np.bincount(self.labels) == 1
        solved[list(self._solutions)] = True
        margin = 4 * (self.high - self.low + self.highs - self.lows)
        return solved & (self.highs + margin >= self.low)

    def vector(self, logs: np.ndarray, left: bool, certified: bool = True) -> np.ndarray:
        """The logarithm of the limit of exp(t L) applied to exp(logs), up to a factor.

        That is (eigenvalue + margin - L)^-1 as the margin vanishes, solved class by class.
        """
        # A guide needs a finite margin, so that its logarithms fit in float32.
        rates = self.generator.edges.rates
        log_margin = -1000.0 - 50 * logs.size if certified else np.log(1e-10 * rates.max(initial=1))
        value, between = (self.low + self.high) / 2, self._between
        ends, others = between[1::-1] if left else between[:2]
        feeding = _Groups(self.labels[ends], self.lows.size)
        order = graphlib.TopologicalSorter({label: () for label in range(self.lows.size)})
        for pair in np.unique(self.labels[np.stack([ends, others], axis=1)], axis=0).tolist():
            order.add(*pair)
        found, entries, error = logs.astype(float), between.logs, 0.0
        for label in order.static_order():
            members, links = self._members[label], feeding[label]
            np.logaddexp.at(found, ends[links], entries[links] + found[others[links]])
            if self.leading[label]:
                solve, doubt = self._projection(label, left, log_margin)
            else:
                solve, doubt = self._resolvent(label, left, value)
            found[members], error = solve(found[members]), max(error, doubt)
        if certified and not error <= _VECTOR_TOLERANCE:
            finding = (
                f"the eigenvalue is {value:.10g}, but the eigenvectors may be off by {error:.1e} "
                f"of their entries. {_ADVICE}"
            )
            if not error <= _VECTOR_LIMIT:
                raise UncertifiedError(finding)
            checks.warn(f"Unreliable result: {finding}.", checks.ReliabilityWarning)
        return found - found.max()

    def _projection(
        self, label: int, left: bool, log_margin: float
    ) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
        if (found := self._solutions.get(label)) is None:
            return lambda logs: logs - log_margin, 0.0
        right, law = found.scaled.log_scale, found.log_law
        law = np.full(right.size, -np.log(right.size)) if law is None else law
        own, other = (law - right, right) if left else (right, law - right)
        if self.lows.size == 1:
            return lambda logs: own, found.error
        return lambda logs: own + logsumexp(other + logs) - log_margin, found.error

    def _resolvent(
        self, label: int, left: bool, value: float
    ) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
        uncertainty, members = (self.high - self.low) / 2, self._members[label]
        if members.size == 1:
            gap = value - self._apart.sums[members[0]]
            doubt = (uncertainty + self._apart.rounding[members[0]]) / gap
            return lambda logs: logs - math.log(gap), doubt
        found = self._solutions.get(label) or perron.Solution.of(self._part(label))
        edges, slack = found.scaled.edges, np.maximum(value - found.sums, 0)
        scale, drifts = found.scaled.log_scale * (-1 if left else 1), found.doubts + uncertainty
        try:
            with np.errstate(divide="ignore"):
                chain = Elimination(edges.sources, edges.targets, edges.logs, np.log(slack))
                doubt = np.exp(chain.solve(np.log(drifts)).max())
            return lambda logs: scale + chain.solve(logs - scale, left), doubt
        except TooHard:
            matrix = found.scaled.matrix()
            matrix = Matrix(matrix.T) if left else matrix

        def by_factors(logs: np.ndarray) -> np.ndarray:
            top = np.nan_to_num(np.max(logs - scale), neginf=0)
            solution = approximate.resolvent(matrix, value, np.exp(logs - scale - top))
            with np.errstate(divide="ignore"):
                return scale + top + np.log(np.abs(solution))

        return by_factors, (drifts.max() + 1e-15 * abs(matrix).max()) / slack.min()


def _has_one_sign(part: Generator) -> bool:
    """Whether the row sums are sure of that."""
    sure = np.abs(part.sums) > part.rounding
    signs = np.unique(np.sign(part.sums[sure]))
    return signs.size == 1 and not part.rounding[~sure].any()


class _Groups:
    """The places that hold each label, in order."""

    def __init__(self, labels: np.ndarray, count: int):
        self.order = np.argsort(labels, kind="stable")
        self.starts = np.append(0, np.cumsum(np.bincount(labels, minlength=count)))

    def __getitem__(self, label: int | np.integer) -> np.ndarray:
        return self.order[self.starts[label] : self.starts[label + 1]]
