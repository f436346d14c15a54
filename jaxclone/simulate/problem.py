"""What one population simulates."""

from collections.abc import Callable, Mapping
from typing import Generic, Protocol, Self

import jax
import jax.numpy as jnp

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, Node, PyTree, Scalar, real
from jaxclone._core.tracing.identity import varies
from jaxclone._core.tracing.jitted import Jitted
from jaxclone._core.tracing.user_functions import as_node
from jaxclone.guides.family import Guiding
from jaxclone.processes.observable import Measured, Observable, all_g, all_h
from jaxclone.processes.process import Model
from jaxclone.processes.ranges import Subject


class Problem(Node, Generic[Model]):
    """A model, its observables with one k each, an optional guide and the functions to average."""

    _static = ("selects", "keeps_totals")
    #: If not, clones only follow the guided dynamics, and the observable is their potential.
    selects = True
    #: Whether each clone carries the whole A of its ancestral line.
    keeps_totals = False

    def __init__(
        self,
        model: Model,
        observables: tuple[Observable, ...],
        k: PyTree,
        guide: Guiding | None = None,
        measures: Measured | None = None,
    ):
        if not isinstance(measures, Mapping | None):
            raise TypeError(f"measure={measures!r} is not a dict; pass {{'name': function}}.")
        if not model.timeline.discrete and any(each.adapted for each in observables):
            raise ValueError(
                "observable has adapted=, which only a MarkovChain takes; leave it out."
            )
        self.model, self.observables, self.k, self.guide = model, observables, k, guide
        self.measures = {
            name: as_node(f"measure[{name!r}]", function, "lambda state: array")
            for name, function in (measures or {}).items()
        }

    def build(self) -> Self:
        return self

    @property
    def time_dependent(self) -> bool:
        return self.model.time_dependent or any(each.time_dependent for each in self.observables)

    @property
    def timed(self) -> bool:
        """Whether it is in continuous time, and depends on that."""
        return self.time_dependent and not self.model.timeline.discrete

    @property
    def with_per_time(self) -> list[int]:
        """The places of the observables that have an h."""
        return [n for n, each in enumerate(self.observables) if each.per_time is not None]

    def time_on(self, clock: Array) -> Array:
        """What the functions get for a compensated pair. Within a period it keeps its digits."""
        if self.model.period is None:
            return clock.sum()
        return jnp.mod(jnp.mod(clock[0], real(self.model.period)) + clock[1], self.model.period)

    def state_shape(self) -> PyTree:
        return self.model.state_shape()

    def measure(self, state: PyTree) -> dict[str, Array]:
        return {name: real(self.measures[name](state)) for name in sorted(self.measures)}

    def measure_flat(self, state: PyTree) -> Array:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, self.measure(state).values())])

    def measure_shapes(self) -> dict[str, PyTree]:
        if not self.measures:
            return {}
        return jax.eval_shape(lambda state: self.measure(state), self.state_shape())

    def observes_anything(self) -> bool:
        """Whether A can differ between two paths."""
        state = self.state_shape()
        return any(
            each.per_jump or each.per_displacement or varies(Observable.h, each, state)
            for each in self.observables
        )

    def log_r(self) -> Callable[[PyTree], Array]:
        return (lambda state: real(0.0)) if self.guide is None else self.guide.log_r(self.model)

    def inspect_all(
        self, keys: Array, states: PyTree, step: Scalar = 0, jitted: Jitted | None = None
    ) -> dict[str, PyTree]:
        """Map ``inspect`` over a first axis, and bring the results to the host.

        Calls may share a ``Jitted(self)``.
        """
        return (jitted or Jitted(self)).call(_inspect_all, keys, states, step)

    @property
    def subject(self) -> Subject:
        return Subject(self.model, self.observables, self.measures)

    def inspect(self, key: Array, state: PyTree, step: Scalar = 0) -> dict[str, PyTree]:
        """Everything that the plain definitions say about one state and its moves."""
        model, step = self.model, real(step) if self.timed else step
        events, rates = model.possible_events(key, state, step)
        return model.inspect(state, self.observables, step) | {
            "rates": rates,
            "g": jax.vmap(lambda event: all_g(self.observables, state, event, step))(events),
            "h": all_h(self.observables, state, step),
            "targets": jax.vmap(lambda event: model.after(state, event))(events),
            "log_r": self.log_r()(state),
            "measures": self.measure_flat(state),
        }


class Buildable(Protocol[Model]):
    """A pytree that gives a problem while it is traced. A ``Problem`` gives itself."""

    def build(self) -> Problem[Model]: ...


def exercise(buildable: Buildable) -> PyTree:
    """Call each of a problem's functions once, so that tracing this identifies and vets them."""
    problem, key = buildable.build(), streams.example_key()
    state = problem.model.start(key)
    pairs = [each.adapted for each in problem.observables if each.adapted]
    adapted = [(f(problem.k[0], state), g(key, problem.k[0], state)) for f, g in pairs]
    return problem.inspect(key, state, jnp.array(0)), adapted


def _inspect_all(problem: Problem, keys: Array, states: PyTree, step: Array) -> dict[str, PyTree]:
    return jax.vmap(problem.inspect, (0, 0, None))(keys, states, step)
