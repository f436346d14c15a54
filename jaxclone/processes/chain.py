"""Markov chains in discrete time."""

from collections.abc import Callable, Mapping
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.pytrees import Array, ArrayLike, Formula, PyTree, Scalar, real, take
from jaxclone._core.tracing.identity import varies
from jaxclone._core.tracing.user_functions import (
    GivenFunction,
    as_node,
    optional_node,
    warn_if_time_is_not_last,
)
from jaxclone.processes import matrix
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process, alone, same_kind
from jaxclone.processes.timeline import WholeSteps


class MarkovChain(Process):
    """A chain in discrete time. Its event is the next state.

    Args:
        init: ``init(key)`` gives a starting state, any pytree of arrays.
        step: ``step(key, state)`` draws the next state.
        log_density: ``log_density(state, next_state)``, normalised. ``eigen``,
            ``tail_probability`` and ``control`` need it.
        moves: ``moves(state)`` gives all next states, stacked on a first axis, and their
            probabilities. With it clones follow the adapted kernel, and ``exact`` works.
        observables: names to offer.
        log_initial: log-probability of a state under ``init``, for exact finite-time values.
        time_dependent: ``step`` and ``moves`` take the number n of the state that they leave,
            from 0, as a last argument.

    Example:
        >>> walk = MarkovChain(lambda key: 0.0, lambda key, x: x + jax.random.normal(key))
    """

    timeline = WholeSteps()

    def __init__(
        self,
        init: Callable[[Array], PyTree],
        step: Callable[..., PyTree],
        log_density: Callable[[PyTree, PyTree], ArrayLike] | None = None,
        *,
        moves: Callable[..., tuple[PyTree, ArrayLike]] | None = None,
        observables: Mapping[str, Observable] | None = None,
        log_initial: Callable[[PyTree], ArrayLike] | None = None,
        time_dependent: bool = False,
    ):
        super().__init__(init, observables, log_initial)
        self.step = as_node("step", step, "lambda key, state: state")
        self.log_density = optional_node("log_density", log_density, "lambda x, y: log density")
        self.listed_moves = optional_node("moves", moves, "lambda x: (states, probabilities)")
        self.time_dependent = bool(time_dependent)
        if time_dependent:
            warn_if_time_is_not_last("step", step, 2)
        if time_dependent and moves is not None:
            warn_if_time_is_not_last("moves", moves, 1)

    @staticmethod
    def from_matrix(
        P: Any, *, start: ArrayLike = 0, observables: Mapping[str, Observable] | None = None
    ) -> "MarkovChain":
        """A chain on 0, ..., n - 1 from a stochastic matrix (row = from), dense or sparse.

        ``start`` and labels are as for ``JumpProcess.from_matrix``.
        """
        given, P = P, matrix.read_square("P", P)
        matrix.refuse_entries("P", P, P.data < 0)
        sums = P.sum(axis=1)
        worst = np.abs(sums - 1).argmax()
        if abs(sums[worst] - 1) > 1e-5:
            fix = "each row must sum to 1 (row = from, so transpose P if its columns do)"
            if abs(sums[worst] - 1) < 0.05 and np.abs(P.sum(axis=0) - 1).max() > 1e-5:
                fix = "if its entries were rounded, divide each row by its sum"
            raise ValueError(f"row {worst} of P sums to {sums[worst]:.8g}; {fix}.")
        P.data /= np.repeat(sums, np.diff(P.indptr))
        rows = matrix.rows_of(P)
        init, log_initial = matrix.read_start(start, P.shape[0], given)
        return MarkovChain(
            init,
            Formula(step_by_moves, moves=rows),
            Formula(_log_entry, rows=rows),
            moves=rows,
            observables=observables,
            log_initial=log_initial,
        )

    @property
    def has_moves(self) -> bool:
        return self.listed_moves is not None

    def admits(self, state: PyTree) -> Array | np.bool_:
        rows = self.listed_moves
        return rows.has(state) if isinstance(rows, matrix.Rows) else np.True_

    def check_definition(self) -> None:
        if not self.has_moves and not varies(_first_step, self, streams.example_key()):
            self._warn_of_no_chance("step does not use its key")

    def moves(self, state: PyTree, step: Scalar = 0) -> tuple[PyTree, Array]:
        if self.listed_moves is None:
            return super().moves(state)
        targets, probabilities = self.listed_moves(state, *self._clock(step))
        targets, probabilities = jax.tree.map(jnp.asarray, targets), real(probabilities)
        with checks.saying(
            lambda: (
                f"moves returned probabilities of shape {probabilities.shape} for states of shape "
                f"{jax.tree.map(jnp.shape, targets)}; return one probability for each state."
            )
        ):
            chex.assert_rank(probabilities, 1)
            chex.assert_tree_shape_prefix(jax.tree.leaves(targets), probabilities.shape)
        return jax.vmap(lambda target: same_kind("moves", state, target))(targets), probabilities

    def draw(self, key: Array, state: PyTree, step: Scalar = 0) -> PyTree:
        return same_kind("step", state, self.step(key, state, *self._clock(step)))

    def log_density_of(self, state: PyTree, target: PyTree) -> PyTree:
        assert self.log_density is not None, "The caller must first check that there is one."
        return self.log_density(state, target)

    def possible_events(self, key: Array, state: PyTree, step: Scalar) -> tuple[PyTree, Array]:
        if self.has_moves:
            return self.moves(state, step)
        return alone(self.draw(key, state, step), real(1.0))

    def after(self, state: PyTree, event: PyTree) -> PyTree:
        return event

    def _clock(self, step: Scalar) -> tuple[Scalar, ...]:
        return (step,) if self.time_dependent else ()


def _first_step(chain: MarkovChain, key: Array) -> PyTree:
    return chain.draw(key, chain.start(streams.example_key()), jnp.array(0))


def step_by_moves(key: Array, state: PyTree, *, moves: GivenFunction) -> PyTree:
    targets, probabilities = moves(state)
    return take(targets, streams.categorical(key, jnp.log(probabilities)))


def _log_entry(state: Array, target: Array, *, rows: matrix.Rows) -> Array:
    return jnp.log(rows.entry(state, target))
