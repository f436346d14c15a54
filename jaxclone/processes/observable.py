"""Additive observables of a path."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Node, PyTree, Scalar, real
from jaxclone._core.tracing.user_functions import (
    accepts,
    as_node,
    needs_one_more,
    optional_node,
    warn_if_time_is_not_last,
)

#: How many arguments each takes before the time.
_FUNCTIONS = {"per_jump": 2, "per_time": 1, "per_displacement": 1}


class Observable(Node):
    """A_T = sum over jumps of ``per_jump(state, event)`` + integral of ``per_time(state)`` dt.

    ``state`` is the state before the jump. For a ``MarkovChain`` the event is the next state and
    the integral is the sum over X_0, ..., X_{T-1}.

    Args:
        per_jump: g, or None for 0.
        per_time: h, or None for 0.
        per_displacement: for a ``Diffusion``, in place of ``per_jump``: g(x), shaped like the
            state, in the Stratonovich integral of g(X) . dX.
        adapted: for a ``MarkovChain``, the pair ``(log_weight(k, state), step(key, k, state))``:
            log E[exp(k (g + h)) | state], and a draw from the kernel tilted by exp(k g).
        time_dependent: g and h take the time as a last argument; for a ``MarkovChain``, the
            step's number.

    Example:
        >>> served = Observable(per_jump=lambda n, event: 1.0 * (event == 1))
    """

    _static: tuple[str, ...] = ("time_dependent",)
    per_displacement: Any = None

    def __init__(
        self,
        per_jump: Callable[..., ArrayLike] | None = None,
        per_time: Callable[..., ArrayLike] | None = None,
        *,
        per_displacement: Callable[..., ArrayLike] | None = None,
        adapted: tuple[Callable[..., ArrayLike], Callable[..., ArrayLike]] | None = None,
        time_dependent: bool = False,
    ):
        if per_jump is None and per_time is None and per_displacement is None:
            raise ValueError(
                "per_jump=None and per_time=None observe nothing; pass one or both, or "
                "per_displacement for a Diffusion."
            )
        self.per_jump = optional_node("per_jump", per_jump, "lambda state, event: g")
        self.per_time = optional_node("per_time", per_time, "lambda state: h")
        if per_displacement is not None:
            self.per_displacement = as_node("per_displacement", per_displacement, "lambda x: g")
        self.time_dependent = bool(time_dependent)
        for name, function, count in self._functions() if time_dependent else ():
            if not accepts(function, count + 1):
                raise TypeError(
                    f"time_dependent=True, but the function {name} does not take the time; give "
                    "it a last argument t."
                )
            warn_if_time_is_not_last(name, function, count)
        self.adapted = None
        if adapted is not None:
            if not isinstance(adapted, tuple | list) or len(adapted) != 2:
                raise TypeError(f"adapted={adapted!r} is not a pair; pass (log_weight, step).")
            self.adapted = tuple(as_node("adapted", f, "(log_weight, step)") for f in adapted)

    def _functions(self) -> list[tuple[str, Any, int]]:
        named = ((name, getattr(self, name), count) for name, count in _FUNCTIONS.items())
        return [each for each in named if each[1] is not None]

    def in_time(self) -> Self:
        """The observable for a model that depends on time.

        If all its functions need t, they get it.
        """
        needs = [needs_one_more(function, count) for _, function, count in self._functions()]
        return self.replace(time_dependent=True) if all(needs) else self

    def g(self, state: PyTree, event: PyTree, step: Scalar = 0) -> Array:
        if self.per_displacement is None:
            return self.evaluate("per_jump", step, state, event)
        x, unravel = ravel_pytree(state)
        return jnp.sum(self.field(unravel(x + event / 2), step) * event)

    def field(self, state: PyTree, time: Scalar = 0.0) -> Array:
        """``per_displacement``, flattened."""
        value = self.per_displacement(state, *[real(time)] * self.time_dependent)
        return checks.like_the_state("per_displacement", state, value)

    def h(self, state: PyTree, step: Scalar = 0) -> Array:
        return self.evaluate("per_time", step, state)

    def evaluate(self, name: str, step: Scalar, *arguments: PyTree) -> Array:
        function = getattr(self, name)
        if function is None:
            return real(0.0)
        value = function(*arguments, step) if self.time_dependent else function(*arguments)
        fix = "To tilt several observables at once, pass a list of them and a vector k"
        return checks.one_number(name, value, f"return one number. {fix}")


#: What users may pass as ``observable``: one, a name that the model offers, or a list of those.
Observed: TypeAlias = str | Observable | Sequence[str | Observable]
#: Named functions of a state, whose averages are wanted.
Measured: TypeAlias = Mapping[str, Callable[[PyTree], ArrayLike]]


def all_g(
    observables: tuple[Observable, ...], state: PyTree, event: PyTree, step: Scalar = 0
) -> Array:
    return jnp.stack([observable.g(state, event, step) for observable in observables])


def all_h(observables: tuple[Observable, ...], state: PyTree, step: Scalar = 0) -> Array:
    return jnp.stack([observable.h(state, step) for observable in observables])


def read_tilts(
    observable: Observed, count: int, k: ArrayLike
) -> tuple[tuple[int, ...], np.ndarray]:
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
