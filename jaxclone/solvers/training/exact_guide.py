"""The exact guide of a model that is small enough to diagonalise in a moment."""

import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import take
from jaxclone.exact.approximate import likely_states
from jaxclone.exact.solve import guide_from, log_right
from jaxclone.exact.tilted import Tilted
from jaxclone.guides.guide import PHASE_STATES, Guide, Phase
from jaxclone.processes.states import evenly_weighted
from jaxclone.run.request import Request
from jaxclone.simulate.kinds.interface import kind_of

MOST_STATES = 20_000
#: Each k is diagonalised by itself, so a long sweep is allowed fewer states, down to this many.
_LEAST_STATES, _FEW_POINTS = 2000, 4


def exact_guide(request: Request, most: int | None = None) -> Guide | None:
    """The exact guide, with typical states as its phase.

    None if there are too many, or the solver refuses.
    """
    most = most or max(
        MOST_STATES * _FEW_POINTS // max(len(request.tilts), _FEW_POINTS), _LEAST_STATES
    )
    if kind_of(request.model).guides.estimated_states(request.model) > most:
        return None
    try:
        return solved_guide(request, most)
    except checks.TooLargeError:
        return None


def solved_guide(request: Request, most: int) -> Guide | None:
    """As ``exact_guide``, but with more than ``most`` states it raises ``TooLargeError``."""
    try:
        tilted = Tilted(request.started_model, list(request.observables), request.tilts, most)
        rights, weights = np.stack([_solved(tilted, k) for k in tilted.tilts], axis=1)
    except checks.TooLargeError:
        raise
    except ValueError:
        return None
    guide = guide_from(tilted, rights)
    if not np.isfinite(guide.parameters).all():
        return None
    typical = evenly_weighted(np.broadcast_to(tilted.alive, weights.shape), weights, PHASE_STATES)
    phase = Phase(take(tilted.space.states, typical), np.full(len(rights), -np.inf), "")
    return guide._with(phase=phase)


def _solved(tilted: Tilted, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log r, and where its dynamics spend their time."""
    classes = tilted.solve(k)[1]
    right = log_right(classes)
    with np.errstate(all="ignore"):
        driven = classes.generator.rescaled(right).off_diagonal()
    return right, likely_states(driven) if np.isfinite(driven.data).all() else np.ones(right.size)
