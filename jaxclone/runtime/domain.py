"""Which points of a diffusion lie beyond the domain of its SCGF."""

import numpy as np

from jaxclone.evidence.divergence import diverges
from jaxclone.evidence.point import Point
from jaxclone.runtime.problems import Problems
from jaxclone.tracing.jitted import Jitted


def infinite_points(problems: Problems, time: float) -> np.ndarray:
    """Where the SCGF is found to be infinite. One search serves all the multiples of a k."""
    sizes, jitted = np.abs(problems.tilts.astype(float)).max(axis=1), Jitted()
    rays: dict[tuple[bytes, bytes], list[int]] = {}
    for index in np.flatnonzero(sizes):
        way = np.round(problems.tilts[index] / sizes[index], 6).tobytes()
        rays.setdefault((problems.model_key(index), way), []).append(index)
    found = np.zeros(problems.count, bool)
    for members in rays.values():
        furthest = members[np.argmax(sizes[members])]
        point = Point(jitted, problems.buildable(furthest))
        found[members] = diverges(point, sizes[members] / sizes[furthest], time)
    return found
