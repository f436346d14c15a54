"""Signs that an estimate is further from the truth than its error bar says."""

from collections.abc import Iterable

import jax
import numpy as np
from scipy.special import fdtri, stdtrit

from jaxclone.base import checks
from jaxclone.results import series as statistics

ADVICE = {
    "extinct": "the population died out (use more clones)",
    "interrupted": "the run was interrupted (run it again, or resume it from its checkpoint)",
    "budget": "the budget ran out before the tolerance was met (raise budget or tolerance)",
    "trapped": (
        "a phase with a higher SCGF is known, which this run did not reach or stay in (raise "
        "burn_in and clones, or pass a learned guide's warm_start())"
    ),
    "drift": "the estimate still drifts after the burn-in (raise burn_in and time)",
    "short": "the run is short against its correlation time (raise time)",
    "collapse": "the population collapses onto few ancestors (use more clones, or a guide)",
    "bias": "the population bias exceeds the error bar (use more clones, or a guide)",
    "replicas": "the replicas disagree beyond their error bars (raise time and clones)",
}

_FALSE_ALARM = 0.002
_LEAST_CORRELATION_TIMES = 20
_LEAST_TURNOVER = 10


def examine(
    series: np.ndarray, bias: np.ndarray, stderr: np.ndarray, collapses: np.ndarray
) -> dict[str, np.ndarray]:
    """Each cause's verdict, for growth rates shaped (points, replicas, windows).

    ``collapses`` is how often one replica came down to about four ancestors.
    """
    replicas, windows = series.shape[-2:]
    variance, freedom, correlation = statistics.noise(series)
    verdicts = {
        "drift": _drifts(series, 4) | _drifts(series, 16),
        "short": windows < _LEAST_CORRELATION_TIMES * correlation,
        # Lines that merge before they forget their past leave selection nothing to choose from.
        "collapse": (collapses >= 3)
        & (windows < _LEAST_TURNOVER * (correlation - 0.5) * collapses),
        "bias": np.abs(bias) > stderr,
    }
    if replicas > 1:
        limit = np.maximum(fdtri(replicas - 1, freedom, 1 - _FALSE_ALARM), 2.5)
        verdicts["replicas"] = series.mean(axis=-1).var(axis=-1, ddof=1) > limit * variance
    return verdicts


def _drifts(series: np.ndarray, parts: int) -> np.ndarray:
    """Whether the first of ``parts`` parts differs from the rest, judged by the rest's noise."""
    replicas, windows = series.shape[-2:]
    early = windows // parts
    if early < 1 or windows - early < 8:
        return np.zeros(series.shape[:-2], bool)
    variance, freedom, _ = statistics.noise(series[..., early:])
    gap = series[..., :early].mean(axis=(-2, -1)) - series[..., early:].mean(axis=(-2, -1))
    spread = np.sqrt(variance * windows / early / replicas)
    return np.abs(gap) > stdtrit(freedom, 1 - _FALSE_ALARM / 2) * spread


def causes(verdicts: dict[str, np.ndarray]) -> np.ndarray:
    """For each point, the names of its causes, joined by spaces."""
    names = [name for name in ADVICE if name in verdicts]
    rows = zip(*(np.ravel(verdicts[name]) for name in names), strict=True)
    return np.array([" ".join(np.compress(row, names)) for row in rows])


def warn(labels: Iterable[str], found: np.ndarray) -> None:
    """One warning for all the points that have a cause."""
    places: dict[str, list[str]] = {}
    for label, names in zip(labels, np.ravel(found), strict=True):
        for name in names.split():
            places.setdefault(name, []).append(label)
    if not places or jax.process_index() != 0:
        return
    lines = []
    for name, where in places.items():
        more = f" and {len(where) - 4} more" if len(where) > 4 else ""
        lines.append(f"at {'; '.join(where[:4])}{more}: {ADVICE[name]}")
    checks.warn("\n  ".join(["Unreliable result:", *lines]), checks.ReliabilityWarning)
