"""One round's optimisation of a guide, on a fixed sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from jaxclone._core.pytrees import Array, PyTree, Scalar, real, where
from jaxclone.run.sampler import Sample
from jaxclone.solvers.training.objective import Fitted, Objective, Units, variance
from jaxclone.solvers.training.whitening import Whitening


class _Search(NamedTuple):
    taken: Array
    idle: Array  # steps since the held-out loss last fell noticeably
    position: PyTree
    state: PyTree
    loss: Array
    accepted: tuple[PyTree, Array]  # the last position that was stepped from, and its loss
    best: tuple[PyTree, Array]  # by the held-out loss


def fit(
    objective: Objective,
    optimizer: optax.GradientTransformationExtraArgs,
    steps: int,
    k: Array,
    parameters: PyTree,
    optimizer_state: PyTree,
    whitening: Whitening | None,
    sample: Sample,
    units: Units,
    old_log_r: Array,
) -> Fitted:
    """The last quarter of the sample is held out, and the step that does best there is returned.

    With ``whitening`` the optimiser starts afresh in those coordinates. Otherwise it goes on from
    its state, in the parameters themselves.
    """
    flat, unravel = ravel_pytree(parameters)
    states, weights = sample
    held_out = jnp.arange(weights.size) >= weights.size * 3 // 4

    def decoded(position: PyTree) -> tuple[PyTree, Scalar]:
        if whitening is None:
            return position, 0
        change = whitening.change(position)
        moved = unravel(flat + change * objective.spreads(parameters))
        return moved, whitening.ridge * jnp.sum(change**2)

    def losses(position: PyTree) -> tuple[Array, Array]:
        moved, penalty = decoded(position)
        residuals = (
            objective.residuals(k, moved, states, units) + units.rate / units.spread * old_log_r
        )
        trained, checked = (variance(residuals, weights * part) for part in (~held_out, held_out))
        return (trained + penalty) / 2, checked

    def step(search: _Search) -> _Search:
        position, (anchor, lowest), least = search.position, search.accepted, search.best[1]
        (loss, check), gradient = jax.value_and_grad(losses, has_aux=True)(position)
        # The held-out loss decides, but not against a rise in the other.
        better = (check < least) & (loss < 1)
        best = where(better, (position, check), search.best)
        idle = jnp.where(better & (check < 0.998 * least), 0, search.idle + 1)
        updates, state = optimizer.update(
            gradient,
            search.state,
            position,
            value=loss,
            grad=gradient,
            value_fn=lambda position: losses(position)[0],
        )
        moved = optax.apply_updates(position, updates)
        ahead = _Search(search.taken + 1, idle, moved, state, loss, (position, loss), best)
        if whitening is None:
            return ahead
        # Backtracking here, and not in a line search, compiles the loss only once.
        shorter = anchor + 0.3 * (position - anchor)
        back = search._replace(taken=ahead.taken, position=shorter, best=best)
        return where(loss <= lowest + 1e-5, ahead, back)

    def goes_on(search: _Search) -> Array:
        patience = steps // 5 if whitening is None else 2
        return (search.taken <= steps) & (search.idle <= patience) & jnp.isfinite(search.loss)

    origin, zero = parameters if whitening is None else jnp.zeros_like(flat), jnp.int32(0)
    state = optimizer_state if whitening is None else optimizer.init(origin)
    unrated = origin, real(jnp.inf)
    end = jax.lax.while_loop(
        goes_on, step, _Search(zero, zero, origin, state, real(0.5), unrated, unrated)
    )
    sound = jnp.all(jnp.isfinite(ravel_pytree(end.position)[0])) | (end.best[1] < 1e-6)
    return Fitted(
        decoded(end.best[0])[0],
        end.state if whitening is None else None,
        jnp.where(sound, 2 * end.loss * units.spread**2, jnp.nan),
        jnp.sqrt(end.best[1]) * units.spread,
    )
