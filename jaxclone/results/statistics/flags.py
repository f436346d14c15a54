"""Signs that an estimate is further from the truth than its error bar says."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
import numpy.typing as npt
from scipy.special import fdtri, stdtrit

from jaxclone._core import checks
from jaxclone._core.pytrees import PyTree, Shaped, real_dtype
from jaxclone.results.statistics import series as statistics

ADVICE = {
    "extinct": "the population died out (use more clones)",
    "infinite": "the SCGF is infinite, as paths that run away gain more than they cost (lower |k|)",
    "interrupted": "the run was interrupted (run it again, or resume it from its checkpoint)",
    "budget": "the budget ran out before the tolerance was met (raise budget or tolerance)",
    "trapped": (
        "the SCGF is higher, in states that this run did not reach or stay in (let scgf's "
        "tolerance= find them, or pass start= or a learned guide's warm_start())"
    ),
    "transition": (
        "another phase may be higher: it grows about as fast as this run's (pass a smaller "
        "tolerance= to scgf, which follows both), or is too far away to find (pass start= in it)"
    ),
    "quiet": (
        "almost nothing happened: the clones hardly moved, or the observable hardly changed (raise "
        "time, or pass a guide)"
    ),
    "periodic": (
        "the growth oscillates, so its average depends on where it ends (measure a whole number of "
        "periods, or a longer time)"
    ),
    "drift": "the estimate still drifts after the burn-in (raise burn_in and time)",
    "short": "the run is short against its correlation time or its period (raise time)",
    "collapse": "the population collapses onto few ancestors (use more clones, or a guide)",
    "edge": (
        "k is so close to where the SCGF turns infinite that rare large weights decide it (pass a "
        "learned guide, or tolerance=)"
    ),
    "bias": "the population bias exceeds the error bar (use more clones, or a guide)",
    "timestep": "the bias of the time step exceeds the error bar (lower dt, or pass tolerance=)",
    "replicas": "the replicas disagree beyond their error bars (raise time and clones)",
    "unreached": (
        "no path was found beyond the level, so the estimate is 0 (check that it can be reached in "
        "this time)"
    ),
    "route": (
        "another phase may offer a likelier route to the level, which could not be sampled, so the "
        "estimate may be far too low (use more clones or budget, or a smaller system)"
    ),
    "uneven": "a few clones or replicas carry the estimate (use more clones, or a guide)",
    "coordinates": (
        "runs with two different coordinates disagree, so each may miss a route to the target "
        "(pass a coordinate that rises along every route, and more clones)"
    ),
    "unfinished": (
        "some clones had neither reached the target nor failed when their run was given up, as if "
        "they were held in a well on the way (raise budget, or start in that well)"
    ),
    "wells": (
        "the process can also fall into another long-lived well, so the wait is not exponential; "
        "this is only the time for leaving the start's own well (ask for each step separately)"
    ),
    "absorbed": (
        "the process can come to a state that it never leaves, so the mean time is infinite (ask "
        "for hitting_probability instead)"
    ),
    "unlike": "the runs differ in engine, selection or guide, and so in bias (keep these fixed)",
    "misfit": "the runs do not follow 1 / clones and 1 / time (leave out the smallest)",
}
#: The advice for ``eigen`` and ``control``.
HORIZON_ADVICE = ADVICE | {
    "extinct": "some clones found no path of finite cost (use more clones, or a softer cost)",
    "quiet": "the potential was the same wherever the clones went (raise clones and horizon)",
    "periodic": (
        "the chain is periodic, so its passes never settle (let it stay put at times, or take a "
        "whole period as one step)"
    ),
    "drift": "the passes have not settled (raise horizon)",
    "short": "the horizon is short against the mixing time (raise horizon)",
    "bias": "the population bias exceeds the error bar (use more clones)",
    "replicas": "the replicas disagree beyond their error bars (raise horizon and clones)",
}
#: The advice for first passages.
PASSAGE_ADVICE = ADVICE | {
    "unreached": (
        "no path reached the level (check that it can be reached; settings['highest'] says how far "
        "the coordinate rose, and it must rise by degrees)"
    ),
    "uneven": (
        "a few ancestors or replicas carry the estimate (use more clones, or a better coordinate)"
    ),
}

_FALSE_ALARM = 0.002
_LEAST_CORRELATION_TIMES = 20
_LEAST_TURNOVER = 10
_LEAST_JUMPS = 2
_LINE_OVER_NOISE = 50


def examine(
    series: np.ndarray, bias: np.ndarray, stderr: np.ndarray, collapses: np.ndarray
) -> dict[str, np.ndarray]:
    """Each cause's verdict, for growth rates shaped (points, replicas, windows).

    ``collapses`` is how often one replica came down to about four ancestors.
    """
    replicas, windows = series.shape[-2:]
    variance, freedom, correlation = statistics.noise(series)
    verdicts = {
        "drift": drifts(series, 4) | drifts(series, 16),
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


def oscillation(series: np.ndarray) -> np.ndarray:
    """How far a sharp line in the spectrum can move the mean; 0 if there is none."""
    windows = series.shape[-1]
    if windows < 16:
        return np.zeros(series.shape[:-2])
    taper = np.hanning(windows)
    spectrum = np.fft.fft((series - series.mean(axis=-1, keepdims=True)) * taper)
    power = np.mean(np.abs(spectrum) ** 2, axis=-2)
    beside = [np.roll(power, gap, -1) for gap in range(-10, 11) if abs(gap) > 2]
    numbers = np.arange(windows)
    slowness = np.minimum(numbers, windows - numbers)
    sharp = (power > _LINE_OVER_NOISE * np.median(beside, axis=0)) & (slowness >= 4)
    amplitude = 2 * np.sqrt(power) / taper.sum()
    reach = amplitude / windows / np.sin(np.pi * np.maximum(slowness, 1) / windows)
    return np.max(sharp * reach, axis=-1)


def seems_quiet(added: Sequence[np.ndarray], k: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """For each population: whether it hardly moved, or all its clones hardly ever differed in A.

    ``added`` is what each window added to the log of the normaliser, and to the mean and
    the variance of each observable. ``jumps`` are those of one clone.
    """
    growth, slopes, spreads = added
    eps, plain = 30 * np.finfo(real_dtype()).eps, np.sum(slopes * k[:, None], axis=-1)
    eventful = np.any(np.abs(spreads) > (eps * slopes) ** 2, axis=-1)
    # An event that is possible counts in the potential, whether or not it happens.
    eventful |= np.abs(growth - plain) > eps * np.abs(plain)
    return ((eventful.mean(axis=1) < 1 / 16) | (jumps < _LEAST_JUMPS)) & k.any(axis=1)


def drifts(series: np.ndarray, parts: int) -> np.ndarray:
    """Whether the first of ``parts`` parts differs from the rest, judged by the rest's noise."""
    replicas, windows = series.shape[-2:]
    early = windows // parts
    if early < 1 or windows - early < 8:
        return np.zeros(series.shape[:-2], bool)
    variance, freedom, _ = statistics.noise(series[..., early:])
    gap = series[..., :early].mean(axis=(-2, -1)) - series[..., early:].mean(axis=(-2, -1))
    spread = np.sqrt(variance * windows / early / replicas)
    return np.abs(gap) > stdtrit(freedom, 1 - _FALSE_ALARM / 2) * spread


def ceiling(
    value: np.ndarray, bias: np.ndarray, stderr: np.ndarray, collapsed: np.ndarray
) -> Shaped:
    """A lower bound on the SCGF that is above this refutes the estimate.

    The bias is known only roughly, and not at all where the population collapses.
    """
    allowed = np.minimum(2 * np.abs(bias), np.where(collapsed, 4 * stderr, np.inf))
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(stderr), value + allowed + 4 * stderr, np.inf)


def has(found: np.ndarray, name: str) -> np.ndarray:
    """Whether each point has that name among its causes."""
    return np.reshape([name in row.split() for row in np.ravel(found)], np.shape(found))


def causes(verdicts: dict[str, np.ndarray]) -> np.ndarray:
    """For each point, the names of its causes, joined by spaces."""
    names = [name for name in ADVICE if name in verdicts]
    rows = zip(*(np.ravel(verdicts[name]) for name in names), strict=True)
    return np.array([" ".join(np.compress(row, names)) for row in rows])


def with_more(found: np.ndarray, verdicts: dict[str, npt.ArrayLike]) -> Shaped:
    """Causes, and those of the verdicts."""
    both = {
        name: np.ravel(has(found, name)) | np.ravel(verdicts.get(name, False)) for name in ADVICE
    }
    return causes(both).reshape(np.shape(found))[()]


def without(found: np.ndarray, names: set[str]) -> Shaped:
    """Causes, less some."""
    kept = [" ".join(name for name in row.split() if name not in names) for row in np.ravel(found)]
    return np.reshape(kept, np.shape(found))[()]


def warn(
    labels: Mapping[str, npt.ArrayLike],
    found: PyTree,
    advice: dict[str, str] = ADVICE,
    floor: Shaped | None = None,
    budgets: npt.ArrayLike | None = None,
) -> None:
    """Give one warning for all the points that have a cause.

    ``labels`` are columns that name them. ``budgets`` are those that would do, or None.
    """
    places: dict[str, list[str]] = {}
    for row in np.flatnonzero(np.ravel(found) != ""):
        cells = ((name, np.ravel(values)[row]) for name, values in labels.items())
        label = ", ".join(f"{n}={v:.6g}" if isinstance(v, float) else f"{n}={v}" for n, v in cells)
        for name in np.ravel(found)[row].split():
            better = ""
            if name == "trapped" and floor is not None:
                better = f" (at least {np.ravel(floor)[row]:.6g})"
            if name == "budget" and budgets is not None and (needed := np.ravel(budgets)[row]):
                better = f" (about budget={needed:.2g} would do)"
            places.setdefault(name, []).append(label + better)
    if not places or jax.process_index() != 0:
        return
    lines = []
    for name, where in places.items():
        more = f" and {len(where) - 4} more" if len(where) > 4 else ""
        lines.append(f"at {'; '.join(where[:4])}{more}: " * bool(labels) + advice[name])
    checks.warn("\n  ".join(["Unreliable result:", *lines]), checks.ReliabilityWarning)
