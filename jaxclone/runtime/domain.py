"""Which points of a diffusion lie beyond the domain of its SCGF, or close to its edge."""

from typing import NamedTuple

import numpy as np

from jaxclone.evidence.divergence import diverges
from jaxclone.evidence.point import Point
from jaxclone.runtime.problems import Problems
from jaxclone.tracing.jitted import Jitted

#: For the square of an Ornstein-Uhlenbeck process, an unguided population's growth has an infinite
#: variance from 8/9 of the way to the edge.
_MARGIN = 1.15


class Domain(NamedTuple):
    infinite: np.ndarray
    edge: np.ndarray  # or beyond it


def domain_of(problems: Problems, time: float) -> Domain:
    """For a run of that length. One search serves all the multiples of a k."""
    sizes, jitted = np.abs(problems.tilts.astype(float)).max(axis=1), Jitted()
    rays: dict[tuple[bytes, bytes], list[int]] = {}
    for index in np.flatnonzero(sizes):
        way = np.round(problems.tilts[index] / sizes[index], 6).tobytes()
        rays.setdefault((problems.model_key(index), way), []).append(index)
    found = np.zeros((2, problems.count), bool)
    for members in rays.values():
        furthest = members[np.argmax(sizes[members])]
        multiples = np.outer([1, _MARGIN], sizes[members] / sizes[furthest])
        point = Point(jitted, problems.buildable(furthest))
        found[:, members] = diverges(point, multiples.ravel(), time).reshape(2, -1)
    return Domain(*found)
