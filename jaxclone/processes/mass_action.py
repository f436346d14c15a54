"""Mass-action kinetics, in a form that the native loop can recognise."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclone.base.pytrees import Array, Formula, real
from jaxclone.processes.observable import Observable


def _sparse(matrix: np.ndarray) -> tuple[tuple[tuple[int, int], ...], ...]:
    return tuple(tuple((n, int(row[n])) for n in np.flatnonzero(row).tolist()) for row in matrix)


class MassAction(Formula):
    """The rates. ``needed`` and ``changed`` list, for each reaction, pairs (species, number)."""

    _static = (*Formula._static, "capped", "needed", "changed")

    def __init__(self, constants: Any, needs: Any, changes: Any, most: Any, capped: bool):
        table = {"constants": constants, "needs": needs, "changes": changes, "most": most}
        super().__init__(_propensities, int(needs.max()), capped, **table)
        self.capped, self.needed, self.changed = capped, _sparse(needs), _sparse(changes)


def _propensities(
    order: int, capped: bool, state: Array, *, constants: Any, needs: Any, changes: Any, most: Any
) -> Array:
    ways = jnp.ones(needs.shape)
    for taken in range(order):
        ways = ways * jnp.where(needs > taken, real(jnp.maximum(state - taken, 0)), 1)
    fits = jnp.all(state <= most - changes, axis=1)
    # With no capacity, a count that would overflow int32 must stop the run.
    return jnp.where(fits, real(constants) * jnp.prod(ways, axis=1), 0 if capped else jnp.nan)


def react(state: Array, event: Array, *, changes: Any) -> Array:
    return state + jnp.asarray(changes)[event, jnp.arange(state.size)]


def count(species: int, state: Array) -> Array:
    return state[species]


def is_network(model: Any) -> bool:
    """A user may have taken the rates for a process with other jumps."""
    rates, jump = getattr(model, "rates", None), getattr(model, "jump", None)
    return isinstance(rates, MassAction) and getattr(jump, "function", None) is react


def counted_species(observable: Observable) -> int | None:
    """The one that its h counts, if that is all it does."""
    h = observable.per_time
    return h.fixed[0] if isinstance(h, Formula) and h.function is count else None
