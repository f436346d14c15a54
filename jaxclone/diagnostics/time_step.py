"""The bias of a time step, from runs with longer steps, and how much shorter a step must be.

The bias comes from whole runs. An estimate from within one run would need derivatives of the drift
and a noise in every direction. dt is a number in the compiled program, so all the runs share that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxclone._core.tracing.jitted import Jitted
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.survey.point import Point

#: (a factor for dt, the rows wanted) -> their values and errors; NaN where the steps blow up.
Coarser = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]
#: The power of dt to which the bias is proportional, in all the rows or in each.
Order = float | np.ndarray
FAR = 4
_SIGNIFICANT = 2.5


class StepBias(NamedTuple):
    value: np.ndarray  # inf where it cannot be estimated
    stderr: np.ndarray

    def exceeds(self, error: np.ndarray) -> np.ndarray:
        clear = np.abs(self.value) > np.maximum(error, _SIGNIFICANT * self.stderr)
        return clear | np.isinf(self.value)

    def unknown_where(self, hidden: np.ndarray | np.bool_) -> "StepBias":
        return StepBias(*(np.where(hidden, np.inf, each) for each in self))


def step_bias(
    value: np.ndarray,
    stderr: np.ndarray,
    rows: np.ndarray,
    run: Coarser,
    order: Order = 1.0,
) -> StepBias:
    """The bias in those rows, and 0 in the others.

    It is proportional to the power ``order`` of a small dt. So 4 dt gives it to about half an
    error bar, at a quarter of the cost. Where it matters, 2 dt shows whether that law holds.
    """

    def shift(factor: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, errors = np.zeros(value.size), np.zeros(value.size)
        if rows.size:
            found[rows], errors[rows] = run(factor, rows)
            found[rows] -= value[rows]
        return np.where(np.isfinite(found + errors), found, np.inf), errors

    # The factor by which the bias grows when dt doubles.
    growth, own = 2**order, np.where(np.isin(np.arange(value.size), rows), stderr, 0)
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


def step_order(problems: Problems) -> float:
    """The power of the time step to which the bias of these problems is proportional."""
    point = Point(Jitted(), problems.buildable(0))
    return kind_of(point.problem.model).checks.step_order(point)


def shortening(bias: np.ndarray, aim: float | np.ndarray, order: Order) -> np.ndarray:
    """By what factor to shorten a step for its bias to fall to ``aim``; 4 where that is unknown."""
    return np.where(np.isinf(bias), FAR, (np.abs(bias) / aim) ** (1 / order))
