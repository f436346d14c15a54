"""What a function's values show: its period, and whether steps of some length can follow it."""

from collections.abc import Callable

import numpy as np
import scipy

#: Takes ``SAMPLES`` points, and gives a row of values for each.
Signal = Callable[[np.ndarray], np.ndarray]
_LAGS, _POINTS = 16, 256
SAMPLES = _LAGS * _POINTS
#: Lengths to sample, in units of the span. Each shows periods from a 250th of itself to a half.
_WINDOWS = 2.0 ** np.array([-11, -5, 1, 7]) * 1.0372
#: Against the function's own variation.
_MISMATCH = 1e-3
#: One at random in each 256th of a stretch, again and again: even, but in step with no period.
_SCATTERED = (np.arange(SAMPLES) % _POINTS + np.random.default_rng(0).random(SAMPLES)) / _POINTS
#: A check of a whole run takes this many sets of samples, and so sees what lasts a 2,000th of it.
_SETS, _LEAST_STRAYS = 4, 8
_EVERYWHERE = (np.arange(_SETS * SAMPLES) + np.random.default_rng(1).random(_SETS * SAMPLES)) / (
    _SETS * SAMPLES
)
#: A change by this share of a function's range is a real one.
_CLEAR = 0.02


class Shifts:
    """How much a signal changes when it is shifted, judged on the stretch from 0 to ``reach``."""

    def __init__(self, signal: Signal, reach: float):
        self.signal, self.points = signal, reach * _SCATTERED[:_POINTS]
        values = signal(reach * _SCATTERED)
        self.spread = np.abs(values - values.mean(axis=0)).mean(axis=0)
        self.varying = np.ptp(values, axis=0) > 1e-6 * np.abs(values).max(axis=0)
        self.values = values[:_POINTS]

    def mismatch(self, lags: np.ndarray) -> np.ndarray:
        """How far the signal is from repeating after each of up to 16 lags, in its
        worst channel."""
        shifted = self.signal(np.ravel(np.resize(lags, _LAGS)[:, None] + self.points))
        change = np.abs(shifted.reshape(_LAGS, _POINTS, -1) - self.values).mean(axis=1)
        shares = change[: len(lags), self.varying] / self.spread[self.varying]
        return shares.max(axis=1, initial=0)

    def best_near(self, lag: float, width: float) -> float:
        for _ in range(4):
            lags = lag + width * np.linspace(-1, 1, _LAGS)
            found = self.mismatch(lags)
            lag, width = lags[found <= found.min()].mean(), width / 5
        return lag


def blur(signal: Signal, span: float, eps: float) -> float:
    """How much of the signal's variation the rounding of a point near ``span`` amounts to."""
    shifts = Shifts(lambda points: signal(span - points), span / 2)
    return float(shifts.mismatch(np.array([eps * span]))[0])


def _sampled(signal: Signal, points: np.ndarray) -> np.ndarray:
    return np.concatenate(list(map(signal, np.split(points, _SETS))))


def first_break(signal: Signal, period: float, span: float, eps: float) -> float | None:
    """A point up to ``span`` from which the signal no longer repeats its first period, if any."""
    found = _first_stray(signal, period, span, eps)
    # A period that is given to a few digits falls out of step, though the signal repeats.
    exact = found and _refined(Shifts(signal, period), period, span, eps)
    if exact and abs(exact / period - 1) < 0.005:
        return _first_stray(signal, exact, span, eps)
    return found


def _first_stray(signal: Signal, period: float, span: float, eps: float) -> float | None:
    points, cells = span * _EVERYWHERE, _EVERYWHERE.size
    first, values = _sampled(signal, period * np.arange(cells) / cells), _sampled(signal, points)
    slack = _CLEAR * np.ptp(first, axis=0) + 1e-5 * np.abs(first).max(axis=0)
    places = np.round(points % period / period * cells).astype(int) % cells
    # Rounding blurs a late point's phase, so any value within that many cells will do.
    reaches = 2 ** np.ceil(np.log2(np.minimum(4 * eps * points / period, 1) * cells + 2))
    strays = np.zeros(cells, bool)
    for reach in np.unique(reaches):
        own, width = reaches == reach, 2 * int(reach) + 1
        low = scipy.ndimage.minimum_filter1d(first, width, axis=0, mode="wrap")[places[own]]
        high = scipy.ndimage.maximum_filter1d(first, width, axis=0, mode="wrap")[places[own]]
        strays[own] = np.any((values[own] < low - slack) | (values[own] > high + slack), axis=1)
    return float(points[strays][0]) if strays.sum() >= _LEAST_STRAYS else None


def slips_between(signal: Signal, step: float, span: float, eps: float) -> bool:
    """Whether the signal, up to ``span``, has changes that steps of that length do not see.

    A straight line across a step misses a smooth signal 16 times less than one across 4 steps, and
    a signal with jumps 4 times less. What is faster than a step, both miss alike.
    """
    points, shares = span * _EVERYWHERE, np.random.default_rng(2).random(_EVERYWHERE.size)
    values = _sampled(signal, points)

    def missed(length: float) -> np.ndarray:
        starts = np.maximum(points - shares * length, 0)
        before, after = _sampled(signal, starts), _sampled(signal, starts + length)
        line = before + (after - before) * ((points - starts) / length)[:, None]
        return np.abs(values - line)

    near, spread = missed(step), np.abs(values - values.mean(axis=0)).mean(axis=0)
    rounding = np.abs(_sampled(signal, points * (1 + 2 * eps)) - values) + 4 * eps * np.abs(values)
    matters = near.mean(axis=0) > 2 * rounding.mean(axis=0) + _MISMATCH * spread
    if not matters.any():
        return False
    excess = (near - 0.4 * missed(4 * step))[:, matters]
    return bool(np.any(excess.mean(axis=0) > 3 * excess.std(axis=0) / np.sqrt(len(excess))))


def find_period(signal: Signal, span: float, eps: float) -> float | None:
    """The least one that holds up to ``span``. Points are rounded to ``eps`` of themselves."""
    for window in span * _WINDOWS:
        spacing = window / SAMPLES
        if lag := _first_return(signal(spacing * np.arange(SAMPLES))):
            shifts = Shifts(signal, lag * spacing)
            rough = _least(shifts, shifts.best_near(lag * spacing, 2 * spacing), min(lag // 4, 256))
            if period := _refined(Shifts(signal, rough), rough, span, eps):
                return period
    return None


def _first_return(values: np.ndarray) -> int:
    """The first lag at which the samples come back about as closely as at any; or 0."""
    values = values[:, np.ptp(values, axis=0) > 1e-6 * np.abs(values).max(axis=0)]
    if not values.size:
        return 0
    values, lags = (values - values.mean(axis=0)) / values.std(axis=0), np.arange(SAMPLES // 2)
    power = np.mean(np.abs(scipy.fft.rfft(values, 2 * SAMPLES, axis=0)) ** 2, axis=1)
    squares = np.append(0, np.cumsum(np.mean(values**2, axis=1)))
    apart = squares[SAMPLES - lags] + squares[-1] - squares[lags] - 2 * scipy.fft.irfft(power)[lags]
    apart /= SAMPLES - lags
    dips = (apart <= np.roll(apart, 1)) & (apart < np.roll(apart, -1)) & (apart < 0.5)
    dips &= np.maximum.accumulate(apart) > 1
    return int(np.argmax(dips & (apart <= 2 * apart[dips].min(initial=np.inf) + 1e-3)))


def _refined(shifts: Shifts, period: float, span: float, eps: float) -> float | None:
    """Refine a period by ever larger multiples of it, each of which must bring the signal back."""
    count, width = 1, period / 64
    while True:
        lag = shifts.best_near(count * period, width)
        period, rounding = lag / count, 2 * eps * (lag + shifts.points.max())
        found, *blurred = shifts.mismatch(lag + rounding * np.array([0, -1, 1]))
        allowed = _MISMATCH + 2 * (max(blurred) - found)
        if not found <= allowed:
            return None
        if lag >= span / 2:
            break
        count, width = min(8 * count, int(np.ceil(span / period))), min(period / 16, 4 * width)
    # A period, a frequency or an angular frequency of few digits is likely to be the exact one.
    forms = (lambda x: x, lambda x: 1 / x, lambda x: 2 * np.pi / x)
    guesses = np.array([f(float(f"{f(period):.{n}e}")) for n in range(4) for f in forms])
    as_good = shifts.mismatch(count * guesses) <= max(blurred)
    return float(next(iter(guesses[as_good & (np.abs(guesses - period) * count < width)]), period))


def _least(shifts: Shifts, period: float, most: int) -> float:
    """The shortest period of which that rough one is a multiple, by a factor of up to ``most``."""
    parts = np.arange(1, max(most, 1) + 1)
    pieces = np.array_split(period / parts, -(-parts.size // _LAGS))
    found = np.concatenate(list(map(shifts.mismatch, pieces)))
    return float(period / parts[found <= 2 * found[0] + 10 * _MISMATCH].max())
