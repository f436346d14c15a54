"""What the SCGF at some k implies at the others: it is convex, so it lies above its tangents."""

from typing import NamedTuple

import numpy as np

#: The share of a tangent's rise that a short look-back along the ancestral lines may have added.
_SLOPE_DOUBT = 0.1
_MOST_TANGENTS = 512


class Curve(NamedTuple):
    """The points of one model. ``k``, ``mean`` and ``mean_stderr`` are (points, observables)."""

    k: np.ndarray
    value: np.ndarray
    stderr: np.ndarray
    mean: np.ndarray
    mean_stderr: np.ndarray
    trusted: np.ndarray  # whether its estimates are sound for the phase that it was in


def floors(curve: Curve) -> np.ndarray:
    """For each point, the highest value that the others show the SCGF to exceed."""
    k, value, stderr, mean, mean_stderr, trusted = curve
    found, order = np.full(value.size, -np.inf), np.argsort(k[:, 0], kind="stable")
    sources = order[trusted[order]]
    for source in sources[:: sources.size // _MOST_TANGENTS + 1]:
        steps = k - k[source]
        rise = steps @ mean[source]
        error = np.hypot(stderr[source], np.abs(steps) @ mean_stderr[source])
        tangent = value[source] + rise - 4 * error
        found = np.fmax(
            found, np.where(steps.any(axis=1), tangent - _SLOPE_DOUBT * abs(rise), -np.inf)
        )
    if k.shape[1] > 1:
        return found
    # Where a chord from the other side confirms the tangent, its slope needs no such allowance.
    for line in (order, order[::-1]):
        behind, here, ahead = line[:-2], line[1:-1], line[2:]
        back, step = k[here, 0] - k[behind, 0], k[ahead, 0] - k[here, 0]
        with np.errstate(all="ignore"):
            lever = step / back
            chord = (value[here] - value[behind]) * lever
            chord -= 4 * np.hypot((1 + lever) * stderr[here], lever * stderr[behind])
            tangent = step * mean[here, 0] - 4 * np.hypot(stderr[here], step * mean_stderr[here, 0])
            both = value[here] + np.minimum(chord, tangent)
        sound = trusted[here] & trusted[behind] & (back * step > 0)
        found[ahead] = np.fmax(found[ahead], np.where(sound, both, -np.inf))
    return found
