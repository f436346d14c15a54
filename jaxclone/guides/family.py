"""The form of a guide: log r as a function of parameters and state."""

from collections.abc import Callable
from typing import Any, Generic

import chex
import jax
import jax.numpy as jnp
from typing_extensions import TypeVar

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Formula, Node, PyTree, real
from jaxclone._core.storage import archive
from jaxclone._core.tracing.frozen import Frozen
from jaxclone._core.tracing.user_functions import GivenFunction, as_node, real_value
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.process import Process

#: The class of models that a family suits.
Suited = TypeVar("Suited", bound=Process, default=Any)


class Family(Node, Generic[Suited]):
    """A parametrised log r. Subclasses give ``init`` and ``log_r``; the rest only adds speed."""

    def init(self, model: Suited, key: Array) -> PyTree:
        """Starting parameters."""
        raise NotImplementedError

    def prepare(self, model: Suited, parameters: PyTree) -> PyTree:
        """The parameters in the form that the other methods take."""
        return parameters

    def _spreads(self, model: Suited, parameters: PyTree) -> PyTree:
        """By how much training should expect each parameter to change."""
        return jax.tree.map(jnp.ones_like, parameters)

    def _carried(self, parameters: PyTree, start: PyTree) -> PyTree:
        """Parameters that were learned for another model, in the shapes of this one's ``start``."""
        return jax.tree.map(
            lambda old, new: old if old.shape == new.shape else new, parameters, start
        )

    def log_r(self, model: Suited, parameters: PyTree, state: PyTree) -> Array:
        raise NotImplementedError

    def remember(self, model: Suited, parameters: PyTree, state: PyTree) -> PyTree:
        """What ``log_ratios`` can reuse from one jump to the next."""
        return ()

    def update(
        self, model: Suited, parameters: PyTree, memory: PyTree, state: PyTree, event: Array
    ) -> PyTree:
        """The memory after an event."""
        return memory

    def log_ratios(
        self, model: Suited, parameters: PyTree, memory: PyTree, state: PyTree, events: PyTree
    ) -> Array:
        """log r(next state) - log r(state), for each of the state's moves."""
        ahead = jax.vmap(lambda event: self.log_r(model, parameters, model.after(state, event)))
        return ahead(events) - self.log_r(model, parameters, state)


@archive.storable("function_family")
class Function(Family):
    """A user's ``log_r(parameters, state)``, with the parameters that training starts from."""

    _code, _stored = ("function",), ("function", "start")

    def __init__(self, log_r: Callable[[PyTree, PyTree], ArrayLike], parameters: PyTree = None):
        self.function = as_node("log_r", log_r, "lambda parameters, state: log r")
        self.start = parameters

    def init(self, model: Process, key: Array) -> PyTree:
        return jax.tree.map(real, self.start)

    def log_r(self, model: Process, parameters: PyTree, state: PyTree) -> Array:
        if self.function is None:
            raise ValueError(
                "guide was loaded without its log_r, since files hold no code; pass "
                "guide.with_function(log_r)."
            )
        return checks.one_number("the guide's log_r", self.function(parameters, state))

    def frozen(self, parameters: PyTree, state: PyTree) -> "Function":
        """A copy that keeps the values which it captures now, for arguments of these shapes."""
        kept = Frozen(real_value, self.function, parameters, state)
        return self.replace(function=Formula(_kept_or_live, kept=kept, live=self.function))


def _kept_or_live(parameters: PyTree, state: PyTree, *, kept: Frozen, live: GivenFunction) -> Array:
    return (kept if kept.takes(parameters, state) else live)(parameters, state)


class Switched(Family):
    """A family whose parameters come with a switch, so that a sweep can guide only some k."""

    def __init__(self, family: Family):
        self.family = family

    def prepare(self, model: Process, parameters: PyTree) -> PyTree:
        return self.family.prepare(model, parameters[0]), parameters[1]

    def log_r(self, model: Process, parameters: PyTree, state: PyTree) -> Array:
        return jnp.where(parameters[1], self.family.log_r(model, parameters[0], state), 0)

    def remember(self, model: Process, parameters: PyTree, state: PyTree) -> PyTree:
        return self.family.remember(model, parameters[0], state)

    def update(
        self, model: Process, parameters: PyTree, memory: PyTree, state: PyTree, event: Array
    ) -> PyTree:
        return self.family.update(model, parameters[0], memory, state, event)

    def log_ratios(
        self, model: Process, parameters: PyTree, memory: PyTree, state: PyTree, events: PyTree
    ) -> Array:
        ratios = self.family.log_ratios(model, parameters[0], memory, state, events)
        return jnp.where(parameters[1], ratios, 0)


@archive.storable("sum_family")
class Sum(Family):
    """Two families added. The parameters are the first's, the second's, and a switch of 0 or 1
    for the second."""

    _stored = ("families",)

    def __init__(self, first: Family, second: Family):
        self.families = first, second

    def init(self, model: Process, key: Array) -> PyTree:
        return (*(family.init(model, key) for family in self.families), real(1.0))

    def _both(
        self, method: str, model: Process, own: tuple[PyTree, ...], *shared: PyTree
    ) -> tuple[PyTree, ...]:
        return tuple(
            getattr(family, method)(model, *(each[index] for each in own), *shared)
            for index, family in enumerate(self.families)
        )

    def _spreads(self, model: Process, parameters: PyTree) -> PyTree:
        return (*self._both("_spreads", model, (parameters,)), real(1.0))

    def _carried(self, parameters: PyTree, start: PyTree) -> PyTree:
        parts = zip(self.families, parameters, start, strict=False)
        return (*(family._carried(old, new) for family, old, new in parts), parameters[2])

    def prepare(self, model: Process, parameters: PyTree) -> PyTree:
        first, second, switch = parameters
        second = jax.tree.map(lambda leaf: leaf * (switch > 0.5), second)
        return self._both("prepare", model, ((first, second),))

    def log_r(self, model: Process, parameters: PyTree, state: PyTree) -> Array:
        return jnp.add(*self._both("log_r", model, (parameters,), state))

    def remember(self, model: Process, parameters: PyTree, state: PyTree) -> PyTree:
        return self._both("remember", model, (parameters,), state)

    def update(
        self, model: Process, parameters: PyTree, memory: PyTree, state: PyTree, event: Array
    ) -> PyTree:
        return self._both("update", model, (parameters, memory), state, event)

    def log_ratios(
        self, model: Process, parameters: PyTree, memory: PyTree, state: PyTree, events: PyTree
    ) -> Array:
        return jnp.add(*self._both("log_ratios", model, (parameters, memory), state, events))


def require_lattice(family: Family, model: Process) -> Lattice:
    if not isinstance(model, Lattice):
        raise TypeError(
            f"family={type(family).__name__}() needs a Lattice, but model is a "
            f"{type(model).__name__}; pass family='network' or 'table'."
        )
    return model


def require_shape(parameter: Array, shape: tuple[int, ...]) -> Array:
    found = f"guide has parameters of shape {jnp.shape(parameter)} where this model needs {shape}"
    with checks.saying(lambda: f"{found}; learn a guide for this model."):
        chex.assert_shape(parameter, shape)
    return real(parameter)


class Guiding(Node):
    """A family with the parameters for one k."""

    def __init__(self, family: Family, parameters: PyTree):
        self.family, self.parameters = family, parameters

    def log_r(self, model: Process) -> Callable[[PyTree], Array]:
        prepared = self.family.prepare(model, self.parameters)
        return lambda state: self.family.log_r(model, prepared, state)
