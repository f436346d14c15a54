"""A user's bound on the exit rate, for the uniformized engine."""

from typing import Any

import jax.numpy as jnp

from jaxclone.base import checks
from jaxclone.base.pytrees import Array, PyTree, real
from jaxclone.tracing.user_functions import as_node

#: A bound that is exactly right must not fail by the rounding of a sum of rates.
_SLACK = 1e-5


def read_bound(rate_bound: Any) -> Any:
    if callable(rate_bound):
        return as_node("rate_bound", rate_bound, "lambda state: bound")
    return None if rate_bound is None else checks.positive("rate_bound", rate_bound)


def exit_and_bound(model: Any, state: PyTree) -> tuple[Array, Array]:
    given = model.rate_bound
    bound = checks.one_number("rate_bound", given(state)) if callable(given) else real(given)
    return jnp.sum(model.moves(state)[1]) if model.has_moves else model.exit_rate(state), bound


def holds(exit_rate: Any, bound: Any) -> Any:
    return (exit_rate * (1 - _SLACK) <= bound) & (bound < jnp.inf)
