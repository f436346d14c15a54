"""Where the SCGF has a kink: its first-order dynamical phase transitions."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from jaxclone._core.storage import archive
from jaxclone.results.rate_function import exchanges, legendre
from jaxclone.results.table import Columns, Tabular, rounded


@archive.storable("transitions")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Transitions(Tabular):
    """One row for each stretch between sampled k across which the slope jumps.

    Attributes:
        k: where the two phases cross. Each is continued by its tangent, or by a cubic where it is
            known at both ends. The one that is typical at k = 0 passes through lambda(0) = 0.
        k_error: about how far ``k`` may be off, from the phases' curvature and errors.
        k_low, k_high: the sampled k on either side, between which the transition lies.
        a_low, a_high: the two phases' means of A/T at ``k``. They coexist between these.
        reliable: whether the results on both sides are.
    """

    k: np.ndarray
    k_low: np.ndarray
    k_high: np.ndarray
    a_low: np.ndarray
    a_high: np.ndarray
    reliable: np.ndarray
    k_error: np.ndarray | None = None
    _added: ClassVar[dict[str, Any]] = {"k_error": (6, None)}

    def title(self) -> str:
        return "Transitions" if self.k.size else "No transition between the sampled k"

    def columns(self) -> Columns:
        return {name: values for name, values in vars(self).items() if values is not None}

    def _shown(self) -> Columns:
        if self.k_error is None:
            return self.columns()
        pairs = list(map(rounded, self.k, self.k_error))
        shown: Columns = {"k": [k for k, _ in pairs], "k_error": [error for _, error in pairs]}
        # The slopes are continued to a k that is itself rough.
        slopes = {name: [f"{a:.3g}" for a in vars(self)[name]] for name in ("a_low", "a_high")}
        return shown | self.columns() | shown | slopes


class _Phase(NamedTuple):
    """A phase at one end of a stretch."""

    k: float
    value: float
    a: float
    stderr: float
    a_stderr: float
    variance: float

    def noise(self, k: float) -> float:
        return self.stderr + self.a_stderr * abs(k - self.k)

    def bend(self, k: float) -> float:
        """How far the variance says that it lies above its tangent at that k."""
        return abs(self.variance) * (k - self.k) ** 2 / 2

    def misfit(self) -> float:
        """How unlikely it is to be the phase that passes through lambda(0) = 0, from 0 to 1."""
        gap = self.a * self.k - self.value
        return abs(gap - self.bend(0)) / (abs(gap) + self.bend(0) + 3 * self.noise(0) + 1e-300)


class _Branch(NamedTuple):
    """A phase's value across a stretch, and the error of that."""

    value: Callable[..., np.ndarray]  # of k, and of the order of a derivative
    error: Callable[[float], float]


def _branch(phase: _Phase, end: float, rival: tuple[float, float] | None, typical: bool) -> _Branch:
    """Continue a phase to the k at the other ``end``, where it may be known as the ``rival``."""

    def through(value: float, slope: float) -> scipy.interpolate.CubicHermiteSpline:
        return scipy.interpolate.CubicHermiteSpline(
            *np.transpose(sorted([phase[:3], (end, value, slope)]))
        )

    width = end - phase.k
    if rival is not None:
        return _Branch(
            through(*rival), lambda k: phase.noise(k) + phase.bend(k) * ((end - k) / width) ** 2
        )
    if not typical:
        tangent = through(phase.value + phase.a * width, phase.a)
        return _Branch(tangent, lambda k: phase.noise(k) + phase.bend(k))
    gap = phase.a * phase.k - phase.value
    rise, doubt = gap * (width / phase.k) ** 2, phase.noise(0) + abs(gap - phase.bend(0))
    parabola = through(phase.value + phase.a * width + rise, phase.a + 2 * rise / width)
    return _Branch(parabola, lambda k: doubt * abs(k / phase.k) * (1 + abs(k / phase.k)))


def locate(result: Any) -> Transitions:
    if np.size(result.k) != np.size(result.value):
        raise ValueError(
            f"result has a vector k of shape {np.shape(result.k)}, along which no order is given; "
            "tilt one observable that is the wanted combination."
        )
    rate, order = legendre(result), np.argsort(np.ravel(result.k), kind="stable")
    second = result.rival or {"value": np.full(order.size, -np.inf), "mean": np.zeros(order.size)}
    own = result.k, result.value, result.mean, result.stderr, result.mean_stderr, result.variance
    *columns, rival, rival_a = (np.ravel(x)[order] for x in (*own, second["value"], second["mean"]))
    (k, value, a), phases = columns[:3], list(map(_Phase, *columns))
    exchanged, lefts, rows = exchanges(k, value, a, rival, rival_a), np.flatnonzero(rate.hull), []
    lefts = lefts[(k[lefts] < k[lefts + 1]) & np.isfinite(value[lefts] + value[lefts + 1])]
    for left in lefts:
        ends, typical = (left, left + 1), None
        if k[left] < 0 < k[left + 1]:
            typical = min(ends, key=lambda end: phases[end].misfit())
        low, high = (
            _branch(
                phases[end], k[far], (rival[far], rival_a[far]) if known else None, end == typical
            )
            for end, far, known in zip(ends, ends[::-1], exchanged[::-1, left], strict=True)
        )
        # The other phase lies below 0 at k = 0, so it takes over on its own side of that.
        first, last = (0 if end == typical else k[end] for end in ends)
        between = np.linspace(first, last, 4097)
        crossing = between[np.argmin(np.abs(low.value(between) - high.value(between)))]
        slopes = float(low.value(crossing, 1)), float(high.value(crossing, 1))
        # The slopes are those of rough branches too, so allow for half as much again.
        gap = 1.5 * (low.error(crossing) + high.error(crossing))
        error = gap / max(abs(slopes[1] - slopes[0]), 1e-300)
        error = np.clip(np.nan_to_num(error, nan=np.inf), (last - first) / 4096, last - first)
        rows.append((crossing, k[left], k[left + 1], *slopes, error))
    crossings, lows, highs, a_low, a_high, errors = np.reshape(rows, (-1, 6)).T
    reliable = rate.reliable[lefts] & rate.reliable[lefts + 1]
    return Transitions(crossings, lows, highs, a_low, a_high, reliable, errors)
