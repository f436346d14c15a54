"""Which points lie where the SCGF is infinite, or close to the edge of that region."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxclone._core.tracing.jitted import Jitted
from jaxclone.results.scgf import Result
from jaxclone.run.request import Request
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.survey.point import Point

#: For the square of an Ornstein-Uhlenbeck process, an unguided population's growth has an infinite
#: variance from 8/9 of the way to the edge.
_MARGIN = 1.15


class Domain(NamedTuple):
    infinite: np.ndarray
    edge: np.ndarray  # or beyond it


def domain_of(problems: Problems, time: float) -> Domain:
    """Find the points at which the SCGF diverges, as seen from a run of that length.

    One search serves all the multiples of a k.
    """
    found, checks = np.zeros((2, problems.count), bool), kind_of(problems.problem(0).model).checks
    if not checks.may_diverge:
        return Domain(*found)
    sizes, jitted = np.abs(problems.tilts.astype(float)).max(axis=1), Jitted()
    rays: dict[tuple[bytes, bytes], list[int]] = {}
    for index in np.flatnonzero(sizes).tolist():
        way = np.round(problems.tilts[index] / sizes[index], 6).tobytes()
        rays.setdefault((problems.model_key(index), way), []).append(index)
    for members in rays.values():
        furthest = members[np.argmax(sizes[members])]
        multiples = np.outer([1, _MARGIN], sizes[members] / sizes[furthest])
        point = Point(jitted, problems.buildable(furthest))
        found[:, members] = checks.diverges(point, multiples.ravel(), time).reshape(2, -1)
    return Domain(*found)


def near_edge(request: Request, result: Result, points: np.ndarray) -> Result:
    """The result, flagged ``edge`` at those of the points that no guide steers."""
    if not points.any():
        return result
    guide, steered = request.guide, np.array(request.guide is not None)
    if guide is not None and guide.tilts is not None:
        steered = np.ravel(guide.helps)[guide.nearest(request.tilts)]
    return result._with_causes(edge=points & ~steered)


def as_infinite(result: Result, points: np.ndarray, *more: str) -> Result:
    """What the populations gave there says only how far they got. ``more`` names further fields."""
    if not points.any():
        return result
    names = "value", "stderr", "mean_stderr", "variance", "variance_stderr", *more
    shape, fields = np.shape(result.value), dict[str, Any](bias=0.0, causes="infinite")
    # The paths that run away make k A large, so A has the sign of k.
    fields["mean"] = np.where(np.asarray(result.k) < 0, -np.inf, np.inf)
    for name, value in (dict.fromkeys(names, np.inf) | fields).items():
        old = getattr(result, name)
        where = points.reshape(shape + (1,) * (np.ndim(old) - len(shape)))
        fields[name] = np.where(where, value, old)[()]
    return dataclasses.replace(result, **fields)
