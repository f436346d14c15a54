"""Reaction networks, and mass action in a form that the native loop can recognise."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, ArrayLike, Formula, Node, Numbers, PyTree, real
from jaxclone._core.tracing.user_functions import GivenFunction
from jaxclone.processes.jump import JumpProcess
from jaxclone.processes.observable import Observable


def _sparse(matrix: np.ndarray) -> tuple[tuple[tuple[int, int], ...], ...]:
    return tuple(tuple((n, int(row[n])) for n in np.flatnonzero(row).tolist()) for row in matrix)


def filled(rows: Sequence[Sequence[PyTree]], species: int) -> np.ndarray:
    """Lists of pairs as one array. The filler is (the species after the last, 0)."""
    width = max(1, *map(len, rows))
    return np.array([[*row, *[(species, 0)] * (width - len(row))] for row in rows], np.int32)


class MassAction(Node):
    """The rates. ``needed`` and ``changed`` list, for each reaction, pairs (species, number)."""

    _static = ("capped", "needed", "changed")

    def __init__(
        self,
        constants: ArrayLike,
        needs: np.ndarray,
        changes: np.ndarray,
        most: np.ndarray,
        capped: bool,
    ):
        # Checkpoints know a network by all four.
        self.parameters: dict[str, Any] = dict(
            constants=constants, needs=needs, changes=changes, most=most
        )
        self.capped, self.needed, self.changed = capped, _sparse(needs), _sparse(changes)

    def molecules(self, species: int) -> np.ndarray:
        """For each molecule that a reaction needs: its species, and how many of those are taken
        already.
        """
        rows = [[(kind, n) for kind, number in row for n in range(number)] for row in self.needed]
        return filled(rows, species)

    def limits(self, species: int) -> tuple[np.ndarray, Array]:
        """The species that each reaction raises, and the most of each at which there is room."""
        raised = filled([[pair for pair in row if pair[1] > 0] for row in self.changed], species)
        kinds, added = np.moveaxis(raised, -1, 0)
        return kinds, jnp.append(self.parameters["most"], 1)[kinds] - added

    def __call__(self, state: Array) -> Array:
        counts, (raised, most) = jnp.append(state, 1), self.limits(state.size)
        kinds, taken = np.moveaxis(self.molecules(state.size), -1, 0)
        ways = jnp.prod(real(jnp.maximum(counts[kinds] - taken, 0)), axis=1)
        # With no capacity, a count that would overflow int32 must stop the run.
        blocked = 0 if self.capped else jnp.nan
        fits = jnp.all(counts[raised] <= most, axis=1)
        return jnp.where(fits, real(self.parameters["constants"]) * ways, blocked)


class RateLaws(Node):
    """Rates of which some are given by functions.

    For those reactions, ``mass_action`` has the constant 1, and only says whether they can happen.
    """

    _static = ("reactions",)

    def __init__(self, mass_action: MassAction, reactions: Sequence[int], laws: GivenFunction):
        self.mass_action, self.reactions, self.laws = mass_action, tuple(reactions), laws

    def __call__(self, state: Array) -> Array:
        rates, places = self.mass_action(state), np.array(self.reactions)
        given, ways = real(self.laws(state)), rates[places]
        # A negative rate must show, even where the reaction is blocked.
        return rates.at[places].set(jnp.where((ways > 0) | (given < 0), given, ways))


class NamedNetwork(JumpProcess):
    """A network whose species and reactions have names.

    Attributes:
        species: the names of the counts in the state, in order.
        reactions: the names of the events, in order.
    """

    _static = (*JumpProcess._static, "species", "reactions")
    species: tuple[str, ...]
    reactions: tuple[str, ...]

    def order_of_the_state(self) -> dict[str, list[Any]]:
        return {"species": list(self.species)}

    def describe_event(self, event: int | np.integer) -> str:
        return f"the reaction {self.reactions[event]!r}"


def react(state: Array, event: Array, *, changes: Numbers) -> Array:
    return state + jnp.asarray(changes)[event, jnp.arange(state.size)]


def count(species: int, state: Array) -> Array:
    return state[species]


def kinetics_of(model: JumpProcess) -> MassAction | None:
    """The model's rates, if it has the form of a reaction network.

    This reads no numbers, so the answer is the same for a model that is being traced.
    """
    rates, jump = getattr(model, "rates", None), getattr(model, "jump", None)
    reacts = isinstance(jump, Formula) and jump.function is react
    reacts &= type(model) in (JumpProcess, NamedNetwork)
    return rates if reacts and isinstance(rates, MassAction) else None


def jumps_as_its_rates_say(model: JumpProcess, kinetics: MassAction) -> bool:
    """A user may have joined the rates of one network to the jumps of another."""
    jump = model.jump
    return isinstance(jump, Formula) and np.array_equal(
        jump.parameters["changes"], kinetics.parameters["changes"]
    )


def fired(reaction: int, state: Array, event: Array) -> Array:
    return event == reaction


def fixed_start(key: Array, *, counts: Array) -> Array:
    return counts


def most_without_overflow(changes: np.ndarray) -> int:
    return 2**31 - 1 - int(np.abs(changes).max())


def counted_species(observable: Observable) -> int | None:
    """The one that its h counts, if that is all it does."""
    h = observable.per_time
    return h.fixed[0] if isinstance(h, Formula) and h.function is count else None
