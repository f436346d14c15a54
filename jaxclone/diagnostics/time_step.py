"""The bias of a time step, from runs with longer steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: (a factor for dt, the rows wanted) -> their values and errors; NaN where the steps blow up.
Coarser = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]
FAR = 4
_SIGNIFICANT = 2.5


class StepBias(NamedTuple):
    value: np.ndarray  # inf where it cannot be estimated
    stderr: np.ndarray

    def exceeds(self, error: np.ndarray) -> np.ndarray:
        clear = np.abs(self.value) > np.maximum(error, _SIGNIFICANT * self.stderr)
        return clear | np.isinf(self.value)


def step_bias(
    value: np.ndarray, stderr: np.ndarray, rows: np.ndarray, run: Coarser, kills: bool = False
) -> StepBias:
    """For those rows, and 0 for the others.

    The bias goes as a small dt, or as its root at a wall that kills. So 4 dt gives it to half an
    error bar, at a quarter of the cost. Where it matters, 2 dt shows whether that law holds.
    """

    def shift(factor: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, errors = np.zeros(value.size), np.zeros(value.size)
        if rows.size:
            found[rows], errors[rows] = run(factor, rows)
            found[rows] -= value[rows]
        return np.where(np.isfinite(found + errors), found, np.inf), errors

    # The factor by which the bias grows when dt doubles.
    growth, own = 2**0.5 if kills else 2, np.where(np.isin(np.arange(value.size), rows), stderr, 0)
    far, far_error = shift(FAR, rows)
    usual = StepBias(far / (growth**2 - 1), np.hypot(own, far_error) / (growth**2 - 1))
    doubtful = usual.exceeds(own)
    near, near_error = shift(2, np.flatnonzero(doubtful))
    with np.errstate(all="ignore"):
        noise = np.sqrt(far_error**2 + ((growth + 1) * near_error) ** 2 + (growth * own) ** 2)
        unusual = doubtful & ~(np.abs(far - (growth + 1) * near) < 3 * noise)
        fitted = np.nan_to_num(far / near - 1)
    levers = 1 / (np.where(fitted > 0, np.clip(fitted, 2**0.5, growth), growth) - 1)
    bias = np.where(unusual, levers * near, usual.value)
    errors = np.where(unusual, levers * np.hypot(own, near_error), usual.stderr)
    return StepBias(bias, np.where(np.isfinite(bias), errors, np.inf))
