"""The exact guide of a model that is small enough to diagonalise in a moment."""

import math
from typing import Any

import numpy as np

from jaxclone.base import checks
from jaxclone.exact import doob
from jaxclone.guides.guide import Guide
from jaxclone.processes.gas import LatticeGas
from jaxclone.processes.lattice import Lattice
from jaxclone.runtime.request import Request

MOST_STATES = 20_000
#: Each k is diagonalised by itself, so a long sweep is allowed fewer states, down to this many.
_LEAST_STATES, _FEW_POINTS = 2000, 4


def exact_guide(request: Request) -> Guide | None:
    """None if there are too many states, or if the solver refuses the model."""
    most = max(MOST_STATES * _FEW_POINTS // max(len(request.tilts), _FEW_POINTS), _LEAST_STATES)
    if isinstance(request.model, Lattice) and _configurations(request.model) > most:
        return None
    try:
        return solved_guide(request, most)
    except checks.TooLargeError:
        return None


def solved_guide(request: Request, most: int) -> Any:
    """The same, but with more than ``most`` states it raises ``TooLargeError``."""
    try:
        guide: Any = doob(request.model, list(request.observables), request.tilts, max_states=most)
    except checks.TooLargeError:
        raise
    except ValueError:
        return None
    return guide if np.isfinite(guide.parameters).all() else None


def _configurations(model: Lattice) -> float:
    """An estimate, which spares the search for a large lattice's states."""
    if model.sites > 64:
        return math.inf
    if not isinstance(model, LatticeGas):
        return (model.levels or 2) ** model.sites
    places = model.sites if model.levels == 2 else model.sites + model.particles - 1
    return math.comb(places, model.particles)
