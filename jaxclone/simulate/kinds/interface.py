"""What a kind of model supplies to the rest of the package.

A ``Process`` states a model: its start, its events and what they do. Its ``Kind`` says how to
simulate and check any such model. Only ``engines``, ``dynamics`` and ``time_scale`` must be given.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, PyTree, dot, take, where
from jaxclone.exact.states import explore
from jaxclone.guides import Network, Table
from jaxclone.guides.family import Family, Guiding
from jaxclone.processes.observable import all_g, all_h
from jaxclone.processes.process import Process
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.engines.population import Engine
from jaxclone.simulate.native.choice import NativeLoops
from jaxclone.simulate.passage.legs import Legs
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.survey.point import Point

Own = TypeVar("Own", bound=Process)

MOST_TABLE_STATES = 2000
#: How many events stand for a continuum of them.
_DRAWS = 32


class BlownUpError(ValueError):
    """A model's time steps left the states in which its functions are finite."""


class TimeScale(NamedTuple):
    """How fast the untilted model moves from its start. A time step counts as a jump."""

    jump_time: float
    #: How many events are possible; or, for time steps, half of those in which the model relaxes.
    events: float

    @property
    def mixing_jumps(self) -> float:
        """Enough jumps for each event to happen a few times."""
        return max(60, 4 * self.events)


class Checks(Generic[Own]):
    """The evidence against a run that its own clones cannot give. By default there is none."""

    #: Whether walks by the model's own events may look for other phases. They bound the SCGF by
    #: paths that stay in a few states, so ``possible_events`` must give true rates.
    walks = False
    #: Whether ``diverges`` is worth asking.
    may_diverge = False

    def warn_of_slips(self, point: Point[Own]) -> None:
        """Before a run, point out what the model and the observables are unlikely to mean."""

    def cost_of_a_move(self, model: Own) -> int:
        """About how many numbers a walk reads to take one move."""
        return model.size

    def leaps(self, point: Point[Own], starts: PyTree) -> PyTree | None:
        """Extreme states that those can reach, if the kind knows a faster way than the walks."""
        return None

    def rival_states(self, point: Point[Own]) -> PyTree | None:
        """Where there are no walks: states from which a short run may find a higher SCGF."""
        return None

    def ways_in(self, point: Point[Own], state: PyTree) -> tuple[np.ndarray, np.ndarray] | None:
        """Some ways from the start to that state: minus the log of each one's chance, and its time.

        None if the kind cannot tell.
        """
        return None

    def unchecked(self, problem: Problem[Own]) -> list[str]:
        """What this problem cannot be checked for, in words that a result can print."""
        if problem.time_dependent:
            return ["other phases, as there is a dependence on time"]
        if self.walks and not problem.model.has_moves:
            return ["phases that a short run does not find, as the moves cannot be listed"]
        searches = self.walks or type(self).rival_states is not Checks.rival_states
        return [] if searches else ["other phases, as this kind of model offers no search"]

    def diverges(self, point: Point[Own], multiples: np.ndarray, time: float) -> np.ndarray:
        """Whether the SCGF is infinite at each of those positive multiples of the point's k."""
        return np.zeros(multiples.size, bool)

    def step_order(self, point: Point[Own]) -> float:
        """The power of the time step to which its bias is proportional."""
        return 1.0

    def explain(self, model: Own, when: str, states: PyTree, found: Mapping[str, PyTree]) -> None:
        """Raise if what ``Problem.inspect`` found in these states shows why a run broke down."""


class WalkChecks(Checks[Own]):
    walks = True


class Guides(Generic[Own]):
    """Which guides suit a kind, and what training needs to know of it."""

    #: Whether a table of all the states, where they are few enough, beats the default family.
    prefers_tables = True
    #: Whether clones can wander off along a coordinate, on which log r must then not depend.
    may_run_off = False

    def worth_learning(self, model: Own) -> bool:
        """Whether ``tolerance=`` may train a guide unasked."""
        return model.has_moves

    def estimated_states(self, model: Own) -> float:
        """A count that spares the search for the states of a large model, or 0 if it is unknown."""
        return 0

    def family(self, problem: Problem[Own], asked: Family | None, states: PyTree) -> Family:
        """The family to train, given the ``states`` at each k, shaped (points, clones, ...)."""
        if asked is None and problem.model.has_moves:
            with contextlib.suppress(checks.TooLargeError):
                return Table(explore(problem.model, (), MOST_TABLE_STATES).states)
        return asked or Network()

    def default_start(self, family: Family, parameters: PyTree, states: PyTree) -> PyTree:
        """The parameters from which to train the default family, given those of its ``init``."""
        return parameters

    def for_holding_a_phase(self, model: Own) -> Family | None:
        """A family for a phase from which clones stray, or None if the default serves."""
        return None

    def lookahead(self, problem: Problem[Own], time: float, seed: np.ndarray) -> Family | None:
        """A guide for paths that end at that ``time``. Its one parameter is k."""
        return None

    def potential(self, problem: Problem[Own], guide: Guiding) -> Callable[[Array, PyTree], Array]:
        """The function from a key and a state to (L_k r) / r, which training makes constant."""
        model, observables, family = problem.model, problem.observables, guide.family
        prepared = family.prepare(model, guide.parameters)

        def log_ratios(state: PyTree, events: PyTree, rates: Array) -> Array:
            if type(family).log_ratios is not Family.log_ratios:
                memory = family.remember(model, prepared, state)
                return family.log_ratios(model, prepared, memory, state, events)

            # An impossible event may lead where log r, and so its gradient, is not defined.
            def ahead(event: PyTree, rate: Array) -> Array:
                target = where(rate > 0, model.after(state, event), state)
                return family.log_r(model, prepared, target)

            return jax.vmap(ahead)(events, rates) - family.log_r(model, prepared, state)

        def potential(key: Array, state: PyTree) -> Array:
            events, rates = sampled_moves(model, key, state)
            tilts = jax.vmap(lambda x: dot(problem.k, all_g(observables, state, x)))(events)
            exponents = jnp.where(rates > 0, tilts + log_ratios(state, events, rates), 0)
            return self.growth(rates, exponents) + dot(problem.k, all_h(observables, state))

        return potential

    def growth(self, rates: Array, exponents: Array) -> Array:
        """What a state's events, tilted by those exponents, add to its potential."""
        return jnp.sum(rates * (jnp.exp(exponents) - 1))


def sampled_moves(model: Process, key: Array, state: PyTree) -> tuple[PyTree, Array]:
    """All the moves, or an equally weighted sample of a continuum."""
    if model.has_moves:
        return model.moves(state)
    keys = jax.random.split(key, _DRAWS)
    events, rates = jax.vmap(lambda key: take(model.possible_events(key, state, 0), 0))(keys)
    return events, rates / _DRAWS


class Kind(Generic[Own]):
    """All that the package needs to know about one class of models."""

    #: By the name that users pass as ``engine=``. The default, "lockstep", must be among them.
    engines: Mapping[str, Engine]
    checks: Checks[Own] = Checks()
    guides: Guides[Own] = Guides()
    #: What moves its clones towards a target. Without it, first passages are refused.
    legs: type[Legs[Any]] | None = None

    def dynamics(self, problem: Problem[Own]) -> Dynamics:
        """The fastest tilted dynamics in plain JAX that are exact for this problem."""
        raise NotImplementedError

    def time_scale(self, model: Own) -> TimeScale:
        raise NotImplementedError

    def time_step(self, model: Own) -> float:
        """0 for a model that is simulated exactly. Any other must hold its step as ``model.dt``,
        which is made longer to estimate the bias, and shorter to meet a tolerance."""
        return 0.0

    def budget(self, model: Own) -> float:
        """The most jumps that ``tolerance=`` takes for one k by default."""
        return 2e9

    def native_loops(self, problem: Problem[Own]) -> NativeLoops | None:
        return None


@functools.singledispatch
def kind_of(model: Process) -> Kind[Any]:
    raise TypeError(
        f"model is a {type(model).__name__}, for which no kind is registered; pass a JumpProcess, "
        "Lattice, LatticeGas, Graph, MarkedJumpProcess, MarkovChain, Diffusion or Langevin."
    )


def time_step_of(model: Process) -> float:
    return kind_of(model).time_step(model)


def register(model_class: type[Own], kind: Kind[Own]) -> None:
    """Make it the kind of that class, and of those subclasses that have none of their own."""
    kind_of.register(model_class, lambda model: kind)
