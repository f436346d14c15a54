"""How a model's time passes: continuously, or in whole steps."""

import math

import numpy as np

from jaxclone._core import checks


class Timeline:
    """Continuous time, in which the SCGF is the principal eigenvalue of the tilted generator."""

    discrete = False

    def read_end(self, time: object) -> float:
        """The length of a run, once it is checked."""
        return float(checks.number("time", time, 1e-30, 1e30))

    def read_burn_in(self, burn_in: object, end: float) -> float:
        """The time to discard, which is a fifth of the run by default."""
        return float(checks.number("burn_in", end / 5 if burn_in is None else burn_in, 0))

    def rounded(self, times: np.ndarray) -> np.ndarray:
        """The nearest times at which a run can stop."""
        return times

    def most_windows(self, span: float) -> float:
        """Into how many windows a stretch of time can be cut."""
        return math.inf

    def scgf(self, eigenvalue: float) -> float:
        return eigenvalue

    def scgf_slope(self, eigenvalue: float | np.ndarray) -> float | np.ndarray:
        """The derivative of ``scgf``."""
        return 1.0


class WholeSteps(Timeline):
    """Discrete time, in which the SCGF is the logarithm of the tilted matrix's eigenvalue."""

    discrete = True

    def read_end(self, time: object) -> int:
        return checks.integer("time", time, 1, 2**31 - 1)

    def read_burn_in(self, burn_in: object, end: float) -> int:
        return checks.integer("burn_in", end // 5 if burn_in is None else burn_in, 0)

    def rounded(self, times: np.ndarray) -> np.ndarray:
        return np.round(times)

    def most_windows(self, span: float) -> float:
        return span

    def scgf(self, eigenvalue: float) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(eigenvalue)

    def scgf_slope(self, eigenvalue: float | np.ndarray) -> float | np.ndarray:
        return 1 / eigenvalue
