"""The error of the mean of a correlated time series."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.special import ndtri, stdtrit

from jaxclone._core.pytrees import Shaped

#: From this many replicas on, their spread alone gives the error.
ENOUGH_REPLICAS = 12


class Noise(NamedTuple):
    """The noise of series shaped (..., replicas, windows), pooled over the replicas."""

    variance: np.ndarray  # of one replica's mean
    freedom: np.ndarray  # the degrees of freedom in that
    correlation: np.ndarray  # the integrated correlation time, in windows; 1/2 if uncorrelated


def noise(series: np.ndarray) -> Noise:
    """Averages the power of the slowest cosine modes, as many as the correlation time allows."""
    replicas, windows = series.shape[-2:]
    if windows < 2:
        unknown = np.full(series.shape[:-2], np.inf)
        return Noise(unknown, np.ones_like(unknown), unknown)
    centred = series - series.mean(axis=-1, keepdims=True)
    correlation = _correlation_time(centred)
    fewest, most = min(5, windows - 1), max(windows // 2, 5)
    modes = np.clip(np.round(windows / (18 * correlation - 7)), fewest, min(most, windows - 1))
    power = np.mean(scipy.fft.dct(centred, norm="ortho")[..., 1:] ** 2, axis=-2)
    numbers = np.arange(1, windows)
    slow = numbers <= modes[..., None]
    # Even these modes fall short of the power at frequency 0, as for an exponential decay.
    shortfall = 1 + (np.pi * numbers / windows * (correlation[..., None] - 0.5)) ** 2
    variance = np.sum(power * shortfall * slow, axis=-1) / modes / windows
    # Estimating the correlation time uses up about one degree of freedom.
    return Noise(variance, np.maximum(modes * replicas - 1, 1), correlation)


def _correlation_time(centred: np.ndarray) -> np.ndarray:
    """Geyer's initial positive sequence."""
    windows = centred.shape[-1]
    power = np.mean(np.abs(scipy.fft.rfft(centred, 2 * windows)) ** 2, axis=-2)
    covariance = scipy.fft.irfft(power)[..., : windows // 2 * 2]
    pairs = covariance[..., ::2] + covariance[..., 1::2]
    total = np.sum(pairs * np.cumprod(pairs > 0, axis=-1), axis=-1)
    return np.maximum(total / np.maximum(covariance[..., 0], 1e-300) - 0.5, 0.5)


def without_cycle(series: np.ndarray, cycle: int) -> np.ndarray:
    """Take out the pattern that repeats every ``cycle`` windows, but keep the mean and
    the noise."""
    periods = series.shape[-1] // cycle
    if cycle == 1 or periods < 2:
        return series
    rows = series.reshape(*series.shape[:-1], periods, cycle)
    rest = (rows - rows.mean(axis=-2, keepdims=True)).reshape(series.shape)
    return series.mean(axis=-1, keepdims=True) + rest * np.sqrt(periods / (periods - 1))


def widened(variance: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """A standard error such that 1.96 of it is Student's 95% interval."""
    return np.sqrt(variance) * stdtrit(freedom, 0.975) / ndtri(0.975)


class Estimate(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    variance: np.ndarray  # the best estimate of that of one replica's mean, not widened


def estimate(series: np.ndarray) -> Estimate:
    """The mean over the last two axes, (replicas, windows), with its error."""
    replicas, means = series.shape[-2], series.mean(axis=-1)
    variance, freedom, _ = noise(series)
    pooled = variance
    if replicas > 1:
        between = means.var(axis=-1, ddof=1)
        pooled = between
        if series.shape[-1] > 1:
            pooled = (variance * freedom + between * (replicas - 1)) / (freedom + replicas - 1)
        if replicas >= ENOUGH_REPLICAS or series.shape[-1] < 2:
            variance, freedom = between, np.full_like(between, replicas - 1)
        else:
            variance = np.maximum(variance, between)
    return Estimate(means.mean(axis=-1), widened(variance / replicas, freedom), pooled)


def across_replicas(values: np.ndarray, axis: int = -1) -> tuple[Shaped, Shaped]:
    """The mean of independent values and its standard error, which is inf for a single one."""
    count, mean = values.shape[axis], values.mean(axis=axis)
    if count < 2:
        return mean[()], np.full_like(mean, np.inf)[()]
    return mean[()], widened(values.var(axis=axis, ddof=1) / count, np.array(count - 1))[()]
