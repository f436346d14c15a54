"""The Legendre transform of a sampled SCGF."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from jaxclone._core import checks
from jaxclone._core.pytrees import Shaped
from jaxclone._core.storage import archive
from jaxclone.results.table import Columns, Tabular, components

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@archive.storable("rate_function")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RateFunction(Tabular):
    """I(a) = k a - lambda(k), at the slopes a = lambda'(k) that were measured.

    Attributes:
        a, a_stderr: the mean of A/T at each k.
        value, stderr: I there. An error in a moves the point along the curve, so ``stderr`` is
            the vertical distance from the curve: that of lambda, plus the curve's bend.
        hull: whether the stretch from this point to the next is straight. The slope jumps across
            it, so only the convex hull of I is known there.
    """

    k: np.ndarray
    a: np.ndarray
    a_stderr: np.ndarray
    value: np.ndarray
    stderr: np.ndarray
    hull: np.ndarray
    reliable: np.ndarray

    def __call__(self, a: npt.ArrayLike) -> Shaped:
        """I between the sampled slopes, from the values and tangents on either side."""
        a = checks.finite_array("a", a)
        if self.a.ndim > 1 or a.min() < self.a.min() or a.max() > self.a.max():
            raise ValueError(
                f"a={a} is not within the sampled slopes of one observable, from "
                f"{self.a.min():.6g} to {self.a.max():.6g}; sweep a wider range of k."
            )
        order = np.argsort(self.a)
        points, values, slopes = self.a[order], self.value[order], self.k[order]
        left = np.clip(np.searchsorted(points, a) - 1, 0, max(points.size - 2, 0))
        right = np.minimum(left + 1, points.size - 1)
        width = points[right] - points[left]
        t = (a - points[left]) / np.where(width > 0, width, 1)
        rise = values[right] - values[left]
        bend = (1 - t) * (slopes[left] * width - rise) + t * (rise - slopes[right] * width)
        cubic = (
            values[left] + t * rise + t * (1 - t) * np.minimum(bend, 0) * ~self.hull[order][left]
        )
        return np.maximum(cubic, np.max(values + slopes * (a[..., None] - points), axis=-1))[()]

    @property
    def coexistence(self) -> np.ndarray:
        """The ranges of a that ``hull`` marks, shaped (stretches, 2)."""
        left = np.flatnonzero(self.hull)
        return np.stack([self.a[left], self.a[left + 1]], axis=-1).reshape(-1, 2)

    def title(self) -> str:
        return "Rate function"

    def columns(self) -> Columns:
        shape = self.value.shape
        return {
            **components("k", self.k, shape),
            **components("a", self.a, shape),
            **components("a", self.a_stderr, shape, "_stderr"),
            **{name: getattr(self, name) for name in ("value", "stderr", "hull", "reliable")},
        }

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        from jaxclone import plot

        return plot.rate_function(self, ax, **style)


def legendre(result: Any) -> RateFunction:
    """Points in order of k. With several observables they keep their order and have no hull."""
    count = np.size(result.value)
    tilts = np.reshape(result.k, (count, -1))
    order = np.argsort(tilts[:, 0], kind="stable") if tilts.shape[1] == 1 else np.arange(count)
    k, a, a_stderr, value, stderr, reliable = (
        np.reshape(array, (count, -1))[order]
        for array in (
            tilts,
            result.mean,
            result.mean_stderr,
            result.value,
            result.stderr,
            result.reliable,
        )
    )
    curvature = np.abs(
        np.reshape(result.variance, (count, k.shape[1], -1))[order].diagonal(0, 1, 2)
    )
    bend = np.sum(a_stderr**2 / np.where(curvature > 0, 2 * curvature, np.inf), axis=1)
    rate, hull = np.sum(k * a, axis=1) - value[:, 0], np.zeros(count, bool)
    if k.shape[1] == 1:
        k, a, a_stderr, curvature = k[:, 0], a[:, 0], a_stderr[:, 0], curvature[:, 0]
        # The slope rose far more than the curvature on either side can explain: a kink.
        smooth = np.maximum(curvature[:-1], curvature[1:]) * np.diff(k)
        hull[:-1] = np.diff(a) > 1.5 * smooth + 3 * np.hypot(a_stderr[:-1], a_stderr[1:])
        if result.rival is not None:
            rival = (np.ravel(result.rival[name])[order] for name in ("value", "mean"))
            hull[:-1] |= np.any(exchanges(k, value[:, 0], a, *rival), axis=0)
    return RateFunction(k, a, a_stderr, rate, np.hypot(stderr[:, 0], bend), hull, reliable[:, 0])


def exchanges(
    k: np.ndarray, value: np.ndarray, a: np.ndarray, rival: np.ndarray, rival_a: np.ndarray
) -> np.ndarray:
    """For each stretch, whether its left end's rival leads at the right end; and the reverse."""

    def leads(here: slice, there: slice) -> np.ndarray:
        gained = (rival_a[here] - a[here]) * (k[there] - k[here])
        overtakes = rival[here] + gained > value[here]
        rival_gap = rival_a[here] - a[there]
        own_gap = a[here] - a[there]
        return overtakes & (abs(rival_gap) < abs(own_gap))

    left, right = slice(None, -1), slice(1, None)
    return np.array([leads(left, right), leads(right, left)])
