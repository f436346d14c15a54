"""What all models share: a start and named observables."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from typing_extensions import TypeVar

from jaxclone._core import checks, streams
from jaxclone._core.pytrees import Array, ArrayLike, Node, Numbers, PyTree, Scalar, like, real, take
from jaxclone._core.tracing.identity import cached_by_shape, varies
from jaxclone._core.tracing.user_functions import (
    GivenFunction,
    accepts,
    as_node,
    explained,
    needs_one_more,
    optional_node,
    takes_the_time,
    warn_if_time_is_not_last,
)
from jaxclone.processes.observable import Observable, Observed
from jaxclone.processes.rate_bound import exit_and_bound
from jaxclone.processes.timeline import Timeline


class Process(Node):
    """The base of every model. States are pytrees of arrays of a fixed shape and type."""

    _static: tuple[str, ...] = ("time_dependent",)
    timeline: ClassVar[Timeline] = Timeline()
    #: Whether a run looks for overflow in a user's functions.
    is_watched: ClassVar[bool] = True
    rate_bound: Any = None
    #: None, or a function that is true of the states which only stand for an error in a jump.
    is_spoilt: Any = None
    time_dependent = False
    period: Any = None
    #: The time at which the functions are evaluated; see ``at``.
    now: Scalar = 0.0

    def __init__(
        self,
        init: Callable[..., PyTree],
        observables: Mapping[str, Observable] | None,
        log_initial: Callable[..., ArrayLike] | None,
    ):
        self.init = as_node("init", init, "lambda key: state")
        self.log_initial = optional_node("log_initial", log_initial, "lambda state: log p")
        self.observables = dict(observables or {})
        for name, observable in self.observables.items():
            if not isinstance(observable, Observable):
                raise TypeError(
                    f"observables[{name!r}]={observable!r} is not an Observable; wrap it in "
                    "jaxclone.Observable(per_jump=..., per_time=...)."
                )

    def _read_time(self, time_dependent: bool, period: float | None) -> None:
        if checks.choice("time_dependent", time_dependent, (False, True)):
            self.time_dependent = True
        if period is not None:
            self.period = checks.number("period", period, 1e-30, 1e30)

    def _in_time(
        self, name: str, function: GivenFunction, arguments: str, result: str
    ) -> GivenFunction:
        """A function that takes the time after those ``arguments`` if the model depends on it."""
        count = arguments.count(",") + 1
        signature = f"lambda {arguments}{', t' * self.time_dependent}: {result}"
        node = as_node(name, function, signature)
        if self.time_dependent and not accepts(function, count + 1):
            raise TypeError(
                f"time_dependent=True, but the function {name} does not take the time; pass "
                f"{name}={signature}."
            )
        if not self.time_dependent and needs_one_more(function, count, follow_wrapped=False):
            raise takes_the_time(name)
        if self.time_dependent:
            warn_if_time_is_not_last(name, function, count)
        return node

    def at(self, time: Scalar) -> Self:
        """The model as it is at that time."""
        return self.replace(now=time) if self.time_dependent else self

    @property
    def _moment(self) -> tuple[Array, ...]:
        return (real(self.now),) if self.time_dependent else ()

    def check(self, observable: Observable) -> None:
        """Raise if this kind of model cannot have it."""
        if observable.per_displacement is not None:
            raise ValueError(
                f"observable has per_displacement=, which a {type(self).__name__} does not take; "
                "pass per_jump= instead, or a Diffusion."
            )

    def check_definition(self) -> None:
        """Raise for a fault in the model that takes compiled code to find. Each run calls this."""

    def _warn_of_no_chance(self, reason: str) -> None:
        """For a model whose moves are certain. From a fixed start it has one path, and no bias."""
        if varies(start_of, self, streams.example_key()):
            checks.warn(
                f"{reason}, so copies of a clone never part, and all soon follow one path. The "
                "estimate is then too low, by more than its error bar. Add a small noise, and "
                "check that a smaller one gives the same answer."
            )

    def inspect(
        self, state: PyTree, observables: Sequence[Observable], time: Scalar
    ) -> dict[str, PyTree]:
        """The values, in one state, of the functions that only this kind of model has."""
        if self.rate_bound is None:
            return {}
        return {"rate_bound": exit_and_bound(self.at(time), state)}

    @property
    def largest_value(self) -> int | None:
        """A bound on a state's entries, from 0 up, that lets them be stored in narrow integers."""
        return None

    @property
    def has_moves(self) -> bool:
        """Whether ``moves`` can list all that may happen in a state."""
        return False

    def moves(self, state: PyTree) -> tuple[PyTree, Array]:
        """The events that a state may take, and their rates or probabilities."""
        raise TypeError(
            f"model is a {type(self).__name__} whose moves cannot be listed; pass a JumpProcess, "
            "or a MarkovChain made with moves= or from_matrix."
        )

    def possible_events(self, key: Array, state: PyTree, step: Scalar) -> tuple[PyTree, Array]:
        """The ``moves``, or one event drawn at random where they cannot be listed.

        ``step`` is the time.
        """
        return self.at(step).moves(state)

    def event_at(self, state: PyTree, index: Array) -> PyTree:
        """The event in place ``index`` of those that are possible in the state."""
        return take(self.possible_events(streams.example_key(), state, 0)[0], index)

    def after(self, state: PyTree, event: PyTree) -> PyTree:
        """The state that an event leads to."""
        raise NotImplementedError

    def start(self, key: Array) -> PyTree:
        with explained("init"):
            state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), self.init(key))
        if not jax.tree.leaves(state):
            raise ValueError(f"init returned {state!r}; return an array or a pytree of arrays.")
        return state

    def state_shape(self) -> PyTree:
        return cached_by_shape(_state_shape, self)

    @property
    def size(self) -> int:
        """How many numbers a state has."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.state_shape()))

    def admits(self, state: PyTree) -> Array | np.bool_:
        """Whether it is one of the model's states, as narrow storage and look-up tables need."""
        return np.True_

    def order_of_the_state(self) -> dict[str, list[Any]]:
        """The names of a state's entries, if they have any. Results keep them as a setting."""
        return {}

    def describe_event(self, event: int | np.integer) -> str:
        """How an error names the event in that place of the ``moves``."""
        return f"event {event}"

    def named_observables(self) -> dict[str, Observable]:
        return self.observables

    def resolve(self, observable: Observed) -> tuple[Observable, ...]:
        """The observables that a name, an ``Observable`` or a list of them stands for."""
        if isinstance(observable, Observable):
            self.check(observable)
            return (observable.in_time() if self.time_dependent else observable,)
        if isinstance(observable, list | tuple) and observable:
            return tuple(part for item in observable for part in self.resolve(item))
        offered = self.named_observables()
        if isinstance(observable, str) and observable in offered:
            return self.resolve(offered[observable])
        known = ", ".join(map(repr, sorted(offered))) or "none"
        error = ValueError if isinstance(observable, str) else TypeError
        raise error(
            f"observable={observable!r} is unknown; pass a jaxclone.Observable or a name that "
            f"this model offers ({known})."
        )


#: Some class of model, for the code that is written for one kind.
Model = TypeVar("Model", bound=Process, default=Process, covariant=True)


def start_of(model: Process, key: Array) -> PyTree:
    return model.start(key)


def _state_shape(model: Process) -> PyTree:
    return jax.eval_shape(lambda model: model.start(jax.random.key(0)), model)


def require_model(model: object) -> Process:
    if not isinstance(model, Process):
        raise TypeError(
            f"model={model!r} is not a model; pass one from jaxclone.models, or a JumpProcess, "
            "Lattice, LatticeGas, Graph, MarkedJumpProcess, MarkovChain, Diffusion or Langevin."
        )
    return model


def alone(event: PyTree, rate: Array) -> tuple[PyTree, Array]:
    """One event as a list of moves."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (event, rate))


def same_kind(name: str, before: PyTree, after: PyTree) -> PyTree:
    """Return ``after``, once it is known to have the structure, shapes and types of ``before``."""

    def kind(leaf: Numbers) -> tuple[tuple[int, ...], str, int]:
        # With float64 on, JAX widens 32-bit values unasked; that is not the user's mistake.
        dtype = np.dtype(jnp.result_type(leaf))
        return jnp.shape(leaf), dtype.kind, min(dtype.itemsize, 4)

    def describe(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: f"{jnp.result_type(x)}{list(jnp.shape(x))}", tree)

    with checks.saying(
        lambda: (
            f"{name} changed the state's shape or type (dtype) from {describe(before)} to "
            f"{describe(after)}; make {name} return what init returns, with .astype if needed."
        )
    ):
        chex.assert_trees_all_equal_structs(before, after)
        chex.assert_equal(*(list(map(kind, jax.tree.leaves(tree))) for tree in (before, after)))
    return like(before, after)
