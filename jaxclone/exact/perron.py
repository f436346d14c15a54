"""The principal eigenvalue and eigenvectors of one communicating class, with bounds on them.

Rescaled by its right eigenvector, a generator has equal row sums. Its off-diagonal part is then the
Doob transform, whose stationary law is the product of the two eigenvectors. Where the row sums are
only nearly equal, a path's weight drifts by their difference. So the error of log r is at most the
drift that a path gathers before it reaches some chosen state, the *root*.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import logsumexp

from jaxclone.exact import approximate
from jaxclone.exact.elimination import Elimination, TooHard
from jaxclone.exact.generator import EPS, Generator

#: Work stops at these relative errors, of the eigenvalue and of the vectors' entries.
_VALUE_GOAL, _VECTOR_GOAL = 1e-10, 1e-6
#: On so many states an elimination takes seconds, which an eigenvalue this good is not worth.
_MANY_STATES, _LESSER_GOAL = 5000, 1e-8
_MOST_ELIMINATIONS, _MOST_NEWTON_STEPS = 30, 12


@dataclasses.dataclass(frozen=True)
class Solution:
    """The eigenvalue is from ``low`` to ``high``."""

    low: float
    high: float
    scaled: Generator  # for its edges and its log_scale, which is log r
    sums: np.ndarray  # its row sums, and bounds on their errors
    doubts: np.ndarray
    log_law: Any = None  # stationary, of the Doob transform
    error: float = np.inf  # of the logarithms of both vectors

    @staticmethod
    def of(scaled: Generator) -> "Solution":
        return Solution(*scaled.bracket, scaled, scaled.sums, scaled.rounding)

    @property
    def width(self) -> float:
        return self.high - self.low

    def within(self, low: float, high: float) -> "Solution":
        low, high = sorted([max(self.low, low), min(self.high, high)])
        return dataclasses.replace(self, low=low, high=high)


def solve(generator: Generator, vectors: bool, negligible: float) -> Solution:
    """Solve one class in the cheapest way that does well.

    An error of ``negligible`` in the eigenvalue will do.
    """
    best = Solution.of(generator)
    if generator.size == 1:
        return dataclasses.replace(best, log_law=np.zeros(1), error=0.0)
    with np.errstate(all="ignore"):
        for found in _attempts(generator):
            if not np.isfinite(found.width):
                continue
            found = _averaged(generator, found)
            better = (found.error, found.width) <= (best.error, best.width)
            best = (
                found.within(best.low, best.high) if better else best.within(found.low, found.high)
            )
            only_elimination_is_left = best.error < np.inf and generator.size > _MANY_STATES
            goal = _LESSER_GOAL if only_elimination_is_left else _VALUE_GOAL
            wanted = max(goal * abs(best.high), 1e-3 * negligible)
            if best.width <= wanted and (best.error <= _VECTOR_GOAL or not vectors):
                break
    return best


def _attempts(generator: Generator) -> Iterator[Solution]:
    matrix = generator.matrix()
    small = approximate.factorises_cheaply(matrix)
    factorise = small or approximate.is_flat(matrix)
    scaled = _approximated(generator, factorise)
    yield Solution.of(scaled)
    if not small:
        scaled = _by_newton(scaled, factorise)
        yield Solution.of(scaled)
        yield _with_law_by_drift(scaled, factorise)
    # The approximation's own rounding can hide a decay or a gap that the plain rates still show.
    with contextlib.suppress(TooHard):
        for start in (scaled, generator):
            yield _with_law_by_elimination(_by_noda(start))


def _is_level(scaled: Generator) -> bool:
    return bool(np.max(scaled.sums - scaled.rounding) <= np.min(scaled.sums + scaled.rounding))


def _approximated(generator: Generator, factorise: bool) -> Generator:
    if _is_level(generator):
        return generator
    return generator.rescaled(approximate.log_eigenvector(generator, factorise))


def _by_newton(scaled: Generator, factorise: bool) -> Generator:
    """The row sums are accurate, so a rough linear solver gains digits at each step."""
    best, idle = scaled, 0
    for _ in range(_MOST_NEWTON_STEPS):
        if np.ptp(best.sums) <= 2 * best.rounding.max() or idle > 2:
            break
        uneven = scaled.sums - scaled.sums.mean()
        step = approximate.poisson(scaled.off_diagonal(), uneven, 1e-6, factorise)
        scaled = scaled.rescaled((step - np.median(step)) / max(1, np.ptp(step) / 3))
        idle = 0 if np.ptp(scaled.sums) < np.ptp(best.sums) / 2 else idle + 1
        best = scaled if np.ptp(scaled.sums) < np.ptp(best.sums) else best
    return best


def _by_noda(scaled: Generator) -> Solution:
    """Inverse iteration from the upper bound, whose new row sums need no subtraction."""
    top, doubts = scaled.sums.max(), scaled.rounding
    slack, ones = top - scaled.sums, np.zeros(scaled.size)
    for _ in range(_MOST_ELIMINATIONS):
        if slack.max() <= 4 * doubts.min() or not slack.any():
            break
        edges = scaled.edges
        logs = Elimination(edges.sources, edges.targets, edges.logs, np.log(slack)).solve(ones)
        # Working in logarithms costs digits in proportion to their size.
        rounding = EPS * (8 + np.abs(logs).max())
        doubts, fall = doubts + rounding * slack, np.exp(-logs.max())
        scaled, top = scaled.rescaled(logs - logs.max()), top - fall
        slack = fall * np.expm1(logs.max() - logs)
        if np.ptp(logs) <= 4 * rounding:
            break
    sums, doubts = top - slack, doubts + EPS * abs(top)
    return Solution(np.min(sums - doubts), np.max(sums + doubts), scaled, sums, doubts)


def _with_law_by_elimination(found: Solution) -> Solution:
    edges, size = found.scaled.edges, found.scaled.size
    exits = np.log(found.scaled.by_row(edges.entries) + 1e-300)

    def rooted(root: Any) -> tuple[Elimination, np.ndarray]:
        only = np.where(np.arange(size) == root, exits, -np.inf)
        chain = Elimination(edges.sources, edges.targets, edges.logs, only)
        logs = chain.solve(only, transpose=True)
        return chain, logs - logsumexp(logs)

    root = np.argmax(rooted(0)[1])
    chain, log_law = rooted(root)
    law = np.exp(log_law)
    centre = found.sums[root]
    value = centre + law @ (found.sums - centre)
    drifts = np.abs(found.sums - value) + found.doubts
    on_the_way = np.where(np.arange(size) == root, 0, drifts + law @ drifts)
    error = 4 * np.exp(chain.solve(np.log(on_the_way)).max())
    found = dataclasses.replace(found, log_law=log_law, error=error + _rounding(log_law))
    # The eigenvalue is the law's average of the row sums.
    margin = (law @ drifts) * np.exp(error)
    return found.within(value - margin, value + margin) if error < 0.1 else found


def _rounding(logs: np.ndarray) -> float:
    return float(16 * EPS * (np.ptp(logs) + np.sqrt(logs.size)))


def _with_law_by_drift(scaled: Generator, factorise: bool) -> Solution:
    backward = _by_newton(_approximated(scaled.transposed(), factorise), factorise)
    log_law = backward.log_scale - logsumexp(backward.log_scale)
    error = sum(_drift(each, log_law.argmax(), factorise) for each in (scaled, backward))
    return dataclasses.replace(Solution.of(scaled), log_law=log_law, error=error)


def _drift(scaled: Generator, root: Any, factorise: bool) -> float:
    """Any t with Q t <= -1 off the root bounds the time to reach it, however t was found."""
    low, high = scaled.bracket
    if low == high:
        return 0.0
    edges, at_root = scaled.edges, np.arange(scaled.size) == root
    tolerance = 1e-3 / scaled.size**1.5
    times = approximate.poisson(scaled.off_diagonal(), -1.0 * at_root, tolerance, factorise)
    falls = scaled.by_row(edges.entries * (times[edges.sources] - times[edges.targets]))
    least = falls[~at_root].min()
    return 2 * (high - low) * np.ptp(times) / least if least > 0 else np.inf


def _averaged(generator: Generator, found: Solution) -> Solution:
    """The eigenvalue is also the left vector's average of the plain row sums.

    If those have one sign, this keeps its digits however small it is.
    """
    if not found.error < 0.1:
        return found
    logs = found.log_law - found.scaled.log_scale
    left = np.exp(logs - logsumexp(logs))
    value, error = left @ generator.sums, 2 * found.error + _rounding(logs)
    margin = left @ (error * np.abs(generator.sums) + generator.rounding) + 1e-300
    return found.within(value - margin, value + margin)
