"""Solving for the mean cost of a chain's path until it is absorbed, with a bound on the error.

The system is A x = b, where A is diag(slack + exit rates) - rates and nothing in b is negative.
A's inverse has no negative entry. So any y with A y >= |residual| bounds the error, however roughly
y was found. Where that fails, the states are eliminated without subtraction.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import linalg
from scipy.special import logsumexp

from jaxclone.exact import approximate
from jaxclone.exact.elimination import Elimination, TooHard
from jaxclone.exact.generator import EPS, Matrix, UncertifiedError

_ACCURACY, _MOST_REFINEMENTS = 1e-8, 8
#: Elimination is quick for so few states.
_FEW_STATES = 2000


class Absorbing(NamedTuple):
    """A chain from each of whose states a path leads to one that has some slack."""

    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    slack: np.ndarray  # the rate at which each state is absorbed

    def applied_to(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A x, and a bound on its rounding. Differences keep the digits of a slow mode."""
        terms = self.rates * (x[self.sources] - x[self.targets])
        counts, total, sizes = (
            np.bincount(self.sources, y, x.size) for y in (None, terms, np.abs(terms))
        )
        return self.slack * x + total, EPS * (counts + 3) * (self.slack * np.abs(x) + sizes)

    def log_mean(self, costs: np.ndarray, law: np.ndarray) -> float:
        """The log of the mean of x under that law, for the b that is ``costs``."""
        methods = self._by_refinement, self._by_elimination
        for method in methods[:: 1 if costs.size > _FEW_STATES else -1]:
            with contextlib.suppress(TooHard), np.errstate(all="ignore"):
                return method(costs, law)
        raise UncertifiedError(
            f"The passage through these {costs.size:,} states is too slow for float64 to certify; "
            "use a smaller system, or the function of the same name outside jaxclone.exact."
        )

    def _by_elimination(self, costs: np.ndarray, law: np.ndarray) -> float:
        solved = Elimination(*self[:2], np.log(self.rates), np.log(self.slack)).solve(np.log(costs))
        return float(logsumexp(solved, b=law))

    def _rough_inverse(self) -> Callable[[np.ndarray], np.ndarray]:
        size = self.slack.size
        exits = self.slack + np.bincount(self.sources, self.rates, size)
        jumps = Matrix((self.rates / exits[self.sources], self[:2]), (size, size))
        if approximate.factorises_cheaply(jumps) or approximate.is_flat(jumps):
            try:
                factors = approximate.factorised(jumps, 1.0)
            except RuntimeError:
                raise TooHard from None
            return lambda b: factors.solve(b / exits)
        system = sparse.eye_array(size) - jumps

        def iterated(b: np.ndarray) -> np.ndarray:
            unit = np.abs(b / exits).max() or 1.0
            return unit * linalg.lgmres(system, b / exits / unit, rtol=1e-9, maxiter=40)[0]

        return iterated

    def _by_refinement(self, costs: np.ndarray, law: np.ndarray) -> float:
        inverse, residual, rounding, mean = self._rough_inverse(), costs, 0 * costs, 0.0
        for _ in range(_MOST_REFINEMENTS):
            change = inverse(residual)
            explained, lost = self.applied_to(change)
            mean, rounding = mean + law @ change, rounding + lost + EPS * np.abs(residual)
            residual = residual - explained
            doubt = np.abs(residual) + rounding
            # The bound must hold in every state, also where the rough inverse is poorest.
            for floor in (0, 1e-4 * doubt.max()):
                bound = 2 * inverse(doubt + floor)
                covered, lost = self.applied_to(bound)
                if np.all(covered - lost >= doubt) and law @ bound <= _ACCURACY * mean:
                    return float(np.log(mean))
        raise TooHard
