"""``start=``: the states among which a run's clones begin."""

import jax
import numpy as np

from jaxclone._core.pytrees import PyTree, take
from jaxclone.processes.process import Process
from jaxclone.processes.states import evenly_weighted, read_states, require_admitted
from jaxclone.results.scgf import Result

#: The states that stand for a population.
KEPT_STATES = 256


def read_start(start: PyTree, model: Process, tilts: np.ndarray) -> PyTree:
    """The states, shaped (1, states, ...) if all points share them, or else (points,
    states, ...)."""
    given = _from_result(start, tilts) if isinstance(start, Result) else start
    shape, states = read_states("start", model.state_shape(), given)
    require_admitted(model, states)
    sets = shape[0] if isinstance(start, Result) else 1
    return jax.tree.map(lambda leaf: leaf.reshape(sets, -1, *leaf.shape[1:]), states)


def _from_result(result: Result, tilts: np.ndarray) -> PyTree:
    if result.weights is None:
        raise ValueError(
            "start is a result that holds no population; compute it with keep_population=True."
        )
    if swept := [name for name, x in (result.axes or {}).items() if name != "k" and len(x) > 1]:
        raise ValueError(f"start is a sweep over {swept}; pass start.sel(name=value).")
    axes, points = np.ndim(result.weights), np.size(result.value)
    own, weights = np.reshape(result.k, (points, -1)), result.weights.reshape(points, -1)
    if own.shape[1] != tilts.shape[1]:
        raise ValueError(
            f"start is a result for {own.shape[1]} observable(s), but there are {tilts.shape[1]}; "
            "pass some of start.population instead."
        )
    nearest = np.abs(tilts[:, None] - own).sum(axis=-1).argmin(axis=1)
    alive = np.nan_to_num(weights) * ~result.extinct.reshape(points, -1).repeat(
        result.weights.shape[-1], axis=1
    )
    for point in nearest[alive[nearest].sum(axis=1) == 0][:1]:
        raise ValueError(f"start died out at k={own[point].squeeze()}; pass one that did not.")
    states = jax.tree.map(lambda x: x.reshape(*weights.shape, *x.shape[axes:]), result.population)
    return evenly_weighted(take(states, nearest), alive[nearest], KEPT_STATES)
