"""A user's bound on the exit rate, for a clock that runs faster than the jumps."""

from typing import Any

import jax.numpy as jnp

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, Numbers, PyTree, real
from jaxclone._core.tracing.user_functions import as_node, needs_one_more

#: A bound that is exactly right must not fail by the rounding of a sum of rates.
_SLACK = 1e-5


def read_bound(rate_bound: Any, time_dependent: bool) -> Any:
    if rate_bound is None and time_dependent:
        raise ValueError(
            "rate_bound=None, but rates that depend on time need one; pass a number, or a function "
            "of the state, that no sum of the rates exceeds at any time."
        )
    if callable(rate_bound):
        if needs_one_more(rate_bound, 1, follow_wrapped=False):
            raise TypeError(
                "rate_bound takes two arguments, but must hold at all times; pass "
                "rate_bound=lambda state: bound."
            )
        return as_node("rate_bound", rate_bound, "lambda state: bound")
    return None if rate_bound is None else checks.positive("rate_bound", rate_bound)


def exit_and_bound(model: Any, state: PyTree) -> tuple[Array, Array]:
    """The exit rate and its bound. With no ``rate_bound``, the exit rate is its own bound."""
    given = model.rate_bound
    exit_rate = jnp.sum(model.moves(state)[1]) if model.has_moves else model.exit_rate(state)
    if callable(given):
        return exit_rate, checks.one_number("rate_bound", given(state))
    return exit_rate, exit_rate if given is None else real(given)


def holds(exit_rate: Numbers, bound: Numbers) -> Numbers:
    return (exit_rate * (1 - _SLACK) <= bound) & (bound < jnp.inf)
