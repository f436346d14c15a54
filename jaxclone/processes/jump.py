"""Markov jump processes in continuous time."""

from collections.abc import Callable, Mapping
from typing import Any

import chex
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from typing_extensions import TypeVar

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Formula, PyTree, Scalar, real
from jaxclone._core.tracing.user_functions import GivenFunction, as_node
from jaxclone.processes import matrix
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process, alone, same_kind
from jaxclone.processes.rate_bound import read_bound


def _one(state: PyTree, event: PyTree) -> float:
    return 1.0


ACTIVITY = Observable(per_jump=_one)


class JumpProcess(Process):
    """A process with a fixed list of events, stated by plain functions of one state.

    Args:
        init: ``init(key)`` gives a starting state, any pytree of arrays.
        rates: ``rates(state)`` gives one rate for each event.
        jump: ``jump(state, event)`` gives the next state; ``event`` indexes the rates.
        observables: names to offer beside ``"activity"``.
        log_initial: log-probability of a state under ``init``. Only exact finite-time values of
            a model with a random start need it.
        rate_bound: a number or a function of the state that no sum of the rates exceeds, at any
            time. Rates that depend on time need it, and ``engine="uniformized"`` uses it.
        time_dependent: the rates are ``rates(state, t)``.
        period: that of the dependence on time. By default it is looked for.

    Example:
        >>> queue = JumpProcess(
        ...     init=lambda key: jnp.array(0),
        ...     rates=lambda n: jnp.array([1.0 * (n < 20), 1.5 * (n > 0)]),
        ...     jump=lambda n, event: n + jnp.where(event == 0, 1, -1),
        ... )
    """

    rates: Callable[..., ArrayLike]
    jump: GivenFunction

    def __init__(
        self,
        init: Callable[[Array], PyTree],
        rates: Callable[..., ArrayLike],
        jump: Callable[[PyTree, Array], PyTree],
        *,
        observables: Mapping[str, Observable] | None = None,
        log_initial: Callable[[PyTree], ArrayLike] | None = None,
        rate_bound: float | Callable[[PyTree], ArrayLike] | None = None,
        time_dependent: bool = False,
        period: float | None = None,
    ):
        super().__init__(init, {"activity": ACTIVITY, **(observables or {})}, log_initial)
        self._read_time(time_dependent, period)
        self.rates = self._in_time("rates", rates, "state", "array of rates")
        self.rate_bound = read_bound(rate_bound, time_dependent)
        self.jump = as_node("jump", jump, "lambda state, event: state")

    @staticmethod
    def from_matrix(
        W: Any, *, start: ArrayLike = 0, observables: Mapping[str, Observable] | None = None
    ) -> "JumpProcess":
        """A chain on 0, ..., n - 1 from rates or a generator (row = from), dense or sparse.

        The event is the target state. ``start`` is a state or a vector of probabilities. A labelled
        matrix is aligned by its labels, and its states are numbered in the order of its rows.
        """
        return MatrixProcess(W, start, observables)

    @property
    def has_moves(self) -> bool:
        return True

    def moves(self, state: PyTree) -> tuple[Array, Array]:
        rates = real(self.rates(state, *self._moment))
        fix = "return a vector with one rate for each event (flatten it with .ravel() if needed)"
        with checks.saying(lambda: f"rates returned shape {rates.shape}; {fix}."):
            chex.assert_rank(rates, 1)
            chex.assert_axis_dimension_gt(rates, 0, 0)
        return jnp.arange(rates.size), rates

    def event_at(self, state: PyTree, index: Array) -> Array:
        """The event in place ``index`` of ``moves(state)``."""
        return index.astype(int)

    def after(self, state: PyTree, event: PyTree) -> PyTree:
        return same_kind("jump", state, self.jump(state, event))


#: Some class of jump process, whose events are listed.
Listed = TypeVar("Listed", bound=JumpProcess, default=JumpProcess, covariant=True)


class MatrixProcess(JumpProcess):
    """A finite chain whose cost per jump follows its longest row, not its number of states."""

    def __init__(self, W: Any, start: ArrayLike, observables: Mapping[str, Observable] | None):
        given = matrix.read_square("W", W)
        diagonal = given.diagonal()
        rates = scipy.sparse.csr_array(given - scipy.sparse.diags_array(diagonal))
        matrix.refuse_entries("W", rates, rates.data < 0)
        exits = rates.sum(axis=1)
        wrong = np.flatnonzero(np.abs(diagonal + exits) > 1e-4 * exits)
        if diagonal.any() and wrong.size:
            row = wrong[0]
            raise ValueError(
                f"W[{row}, {row}]={diagonal[row]}, but the other rates of that row sum to "
                f"{exits[row]}; pass rates with a zero diagonal, or a generator whose rows sum to "
                "0 (transpose it if its columns do)."
            )
        self.rows = matrix.rows_of(rates)
        init, log_initial = matrix.read_start(start, rates.shape[0], W)
        Process.__init__(self, init, {"activity": ACTIVITY, **(observables or {})}, log_initial)
        self.jump = Formula(_target)

    def admits(self, state: PyTree) -> Array | np.bool_:
        return self.rows.has(state)

    def rates(self, state: Array) -> Array:
        return self.rows.dense_row(state)

    def moves(self, state: PyTree) -> tuple[Array, Array]:
        return self.rows(state)

    def event_at(self, state: PyTree, index: Array) -> Array:
        return self.rows.target(state, index)


def _target(state: Array, event: Array) -> Array:
    return jnp.asarray(event).astype(jnp.result_type(state))


class MarkedJumpProcess(Process):
    """A process with a continuum of jumps.

    Its tilted rates cannot be summed, so clones jump at the original rates and exp(k g) goes
    into their weights.

    Args:
        init: ``init(key)`` gives a starting state.
        rate: ``rate(state)`` gives the total exit rate.
        draw: ``draw(key, state)`` gives the event, any pytree of arrays.
        jump: ``jump(state, event)`` gives the next state.
        observables: names to offer beside ``"activity"``.
        rate_bound, period: as for ``JumpProcess``.
        time_dependent: ``rate`` and ``draw`` take the time t as a last argument.
    """

    def __init__(
        self,
        init: Callable[[Array], PyTree],
        rate: Callable[..., ArrayLike],
        draw: Callable[..., PyTree],
        jump: Callable[[PyTree, PyTree], PyTree],
        *,
        observables: Mapping[str, Observable] | None = None,
        rate_bound: float | Callable[[PyTree], ArrayLike] | None = None,
        time_dependent: bool = False,
        period: float | None = None,
    ):
        super().__init__(init, {"activity": ACTIVITY, **(observables or {})}, None)
        self._read_time(time_dependent, period)
        self.rate = self._in_time("rate", rate, "state", "exit rate")
        self.draw = self._in_time("draw", draw, "key, state", "event")
        self.rate_bound = read_bound(rate_bound, time_dependent)
        self.jump = as_node("jump", jump, "lambda state, event: state")

    def exit_rate(self, state: PyTree) -> Array:
        rate = self.rate(state, *self._moment)
        return checks.one_number("rate", rate, "return the one total exit rate")

    def draw_event(self, key: Array, state: PyTree) -> PyTree:
        return self.draw(key, state, *self._moment)

    def possible_events(self, key: Array, state: PyTree, step: Scalar) -> tuple[PyTree, Array]:
        return alone(self.at(step).draw_event(key, state), self.at(step).exit_rate(state))

    def after(self, state: PyTree, event: PyTree) -> PyTree:
        return same_kind("jump", state, self.jump(state, event))
