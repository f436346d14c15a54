"""Sets of states on the host, such as those that a user passes."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, Formula, PyTree, flatten, length, take
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes.process import Process


def read_states(name: str, template: PyTree, points: PyTree) -> tuple[tuple[int, ...], PyTree]:
    """Check states against one ``template`` state. Return their leading axes and a flat list."""
    models, structure = flatten(template)
    try:
        leaves = [np.asarray(leaf) for leaf in structure.flatten_up_to(points)]
        shape = leaves[0].shape[: max(leaves[0].ndim - models[0].ndim, 0)]
        fits = all(
            leaf.shape == shape + model.shape
            and leaf.size
            and np.isfinite(leaf).all()
            and _holds(model.dtype, leaf)
            for leaf, model in zip(leaves, models, strict=True)
        )
    except (TypeError, ValueError):
        fits = False
    if not fits:
        wanted = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", template)
        with np.printoptions(threshold=40):
            shown = f"{name}={points!r}"
        raise ValueError(
            f"{shown} does not fit the model; pass finite states that {wanted} can hold."
        )
    flat = (x.reshape(-1, *m.shape).astype(m.dtype) for x, m in zip(leaves, models, strict=True))
    return shape, structure.unflatten(flat)


def read_state(name: str, template: PyTree, state: PyTree) -> PyTree:
    shape, states = read_states(name, template, state)
    if shape:
        raise ValueError(f"{name} has the leading axes {shape}; pass one state.")
    return take(states, 0)


def require_admitted(model: Process, states: PyTree) -> None:
    """Raise unless the model has each of the states that were passed as ``start``."""
    for row in np.flatnonzero(~Jitted(model).call(_admitted, states))[:1]:
        raise ValueError(
            f"start has the state {in_brief(take(states, row))}, which is outside the model's "
            "levels or the matrix's rows, or has another number of particles; pass states of this "
            "model. Rows are numbered from 0."
        )


def _admitted(model: Process, states: PyTree) -> Array:
    return jnp.asarray(jax.vmap(model.admits)(states))


def evenly_weighted(states: PyTree, weights: np.ndarray, count: int) -> PyTree:
    """Draw ``count`` states of equal weight from each row, by systematic resampling."""
    marks = (np.arange(count) + 0.5) / count
    chosen = [np.searchsorted(row, marks * row[-1]) for row in weights.cumsum(1, dtype=float)]
    return take(states, (np.arange(len(weights))[:, None], np.array(chosen)))


def starting_among(model: Process, states: PyTree) -> Process:
    """The model, with a start that is drawn evenly from those states."""
    return model.replace(init=Formula(_one_of, states=states), log_initial=None)


def _one_of(key: Array, *, states: PyTree) -> PyTree:
    chosen = jax.random.randint(key, (), 0, length(states))
    return take(jax.tree.map(jnp.asarray, states), chosen)


def in_brief(state: PyTree) -> str:
    with np.printoptions(threshold=40):
        return str(jax.tree.map(str, state)).replace("'", "")


def _holds(dtype: np.dtype, values: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        held = values.astype(dtype)
    return bool(np.all(np.isfinite(held) if dtype.kind in "fc" else held == values))
