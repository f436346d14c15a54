"""Additive observables of a path."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclone.base import checks
from jaxclone.base.pytrees import Array, Node, PyTree, real
from jaxclone.tracing.user_functions import as_node, optional_node


class Observable(Node):
    """A_T = sum over jumps of ``per_jump(state, event)`` + integral of ``per_time(state)`` dt.

    ``state`` is the state before the jump. For a ``MarkovChain`` the event is the next state and
    the integral is the sum over X_0, ..., X_{T-1}.

    Args:
        per_jump: g, or None for 0.
        per_time: h, or None for 0.
        adapted: for a ``MarkovChain``, the pair ``(log_weight(k, state), step(key, k, state))``:
            log E[exp(k (g + h)) | state], and a draw from the kernel tilted by exp(k g).
        time_dependent: for a ``MarkovChain``, g and h take the step's number as a last argument.

    Example:
        >>> served = Observable(per_jump=lambda n, event: 1.0 * (event == 1))
    """

    _static: tuple[str, ...] = ("time_dependent",)

    def __init__(
        self,
        per_jump: Callable[..., Any] | None = None,
        per_time: Callable[..., Any] | None = None,
        *,
        adapted: tuple[Callable[..., Any], Callable[..., Any]] | None = None,
        time_dependent: bool = False,
    ):
        if per_jump is None and per_time is None:
            raise ValueError("per_jump=None and per_time=None observe nothing; pass one or both.")
        self.per_jump = optional_node("per_jump", per_jump, "lambda state, event: g")
        self.per_time = optional_node("per_time", per_time, "lambda state: h")
        self.time_dependent = bool(time_dependent)
        self.adapted = None
        if adapted is not None:
            if not isinstance(adapted, tuple | list) or len(adapted) != 2:
                raise TypeError(f"adapted={adapted!r} is not a pair; pass (log_weight, step).")
            self.adapted = tuple(as_node("adapted", f, "(log_weight, step)") for f in adapted)

    def g(self, state: PyTree, event: PyTree, step: Any = 0) -> Array:
        return self.evaluate("per_jump", step, state, event)

    def h(self, state: PyTree, step: Any = 0) -> Array:
        return self.evaluate("per_time", step, state)

    def evaluate(self, name: str, step: Any, *arguments: PyTree) -> Array:
        function = getattr(self, name)
        if function is None:
            return real(0.0)
        value = function(*arguments, step) if self.time_dependent else function(*arguments)
        fix = "To tilt several observables at once, pass a list of them and a vector k"
        return checks.one_number(name, value, f"return one number. {fix}")


def all_g(
    observables: tuple[Observable, ...], state: PyTree, event: PyTree, step: Any = 0
) -> Array:
    return jnp.stack([observable.g(state, event, step) for observable in observables])


def all_h(observables: tuple[Observable, ...], state: PyTree, step: Any = 0) -> Array:
    return jnp.stack([observable.h(state, step) for observable in observables])


def read_tilts(observable: Any, count: int, k: Any) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape of a result, and k as (points, observables).

    With a list of observables, the last axis of k runs over them.
    """
    tilts = checks.finite_array("k", k)
    if not isinstance(observable, list | tuple):
        return tilts.shape, tilts.reshape(-1, 1)
    if tilts.shape[-1:] != (count,):
        raise ValueError(
            f"k has shape {tilts.shape}, but there are {count} observables; give k a last axis "
            f"of length {count}."
        )
    return tilts.shape[:-1], tilts.reshape(-1, count)
