"""Well-mixed chemical reactions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import scipy.special

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Formula, is_traced
from jaxclone._core.tracing.user_functions import GivenFunction, as_node
from jaxclone.processes.jump import JumpProcess
from jaxclone.processes.labels import aligned, labels_of
from jaxclone.processes.mass_action import (
    MassAction,
    RateLaws,
    count,
    fired,
    fixed_start,
    most_without_overflow,
    react,
)
from jaxclone.processes.observable import Observable


def reaction_network(
    stoichiometry: ArrayLike,
    rates: Any,
    start: ArrayLike,
    reactants: ArrayLike | None = None,
    capacity: npt.ArrayLike | None = None,
    *,
    combinations: bool = False,
) -> JumpProcess:
    """Mass-action kinetics. The state counts each species, and event j is reaction j.

    Reaction j fires at ``rates[j]`` times the product over species of n (n - 1) ... (n - r + 1),
    where r is ``reactants[j, species]``. The model offers ``"activity"``, the number of firings
    ``"reaction_j"`` and the time integrals ``"species_i"``.

    Args:
        stoichiometry: the net change of each species (column) in each reaction (row).
        rates: one rate constant for each reaction. In its place a reaction may have a function of
            the counts, such as a Hill function, which gives its whole rate. It still waits while
            its reactants are lacking.
        start: the starting counts.
        reactants: the molecules that each reaction needs. By default, those that it consumes,
            which is wrong for a catalyst or for A -> 2 A.
        capacity: the largest count, one or for each species; reactions that would pass it are
            blocked. It makes the state space finite.
        combinations: divide each factor by r!, as Gillespie does. 2 X then reacts at
            rate * n (n - 1) / 2, and by default at rate * n (n - 1).

    Example:
        >>> birth_death = reaction_network([[1], [-1]], rates=[2.0, 1.0], start=[0])
    """
    if (labels := labels_of(stoichiometry)) and len(labels) == 2:
        rates = aligned("rates", rates, labels[:1])
        reactants = aligned("reactants", reactants, labels)
        start = aligned("start", start, labels[1:])
        capacity = aligned("capacity", capacity, labels[1:])
    changes = _whole("stoichiometry", stoichiometry, None)
    if changes.ndim != 2:
        raise ValueError(
            f"stoichiometry has shape {changes.shape}; pass one row for each reaction and one "
            "column for each species."
        )
    reactions, species = changes.shape
    needs = np.maximum(-changes, 0)
    if reactants is not None:
        consumed, needs = needs, _whole("reactants", reactants, changes.shape)
        if (needs < consumed).any():
            raise ValueError(
                f"reactants={needs.tolist()} is less than the reactions consume; each entry must "
                f"be at least {consumed.tolist()}."
            )
    listed = list(rates) if isinstance(rates, list | tuple) or np.ndim(rates) == 1 else []
    laws = {
        number: as_node(f"rates[{number}]", law, "lambda counts: rate")
        for number, law in enumerate(listed)
        if callable(law)
    }
    if laws:
        rates = [1.0 if number in laws else rate for number, rate in enumerate(listed)]
    constants = rates
    if not is_traced(rates):
        constants = checks.finite_array("rates", rates)
        if constants.shape != (reactions,) or constants.min() < 0:
            raise ValueError(
                f"rates={rates!r} is not allowed; pass {reactions} non-negative constants or "
                "functions, one for each row of stoichiometry."
            )
    if checks.choice("combinations", combinations, (False, True)):
        orderings = scipy.special.factorial(needs).prod(axis=1)
        constants = (
            constants if isinstance(constants, np.ndarray) else jnp.array(rates)
        ) / orderings
    most = most_without_overflow(changes) if capacity is None else capacity
    most = _whole("capacity", np.full(species, most) if np.ndim(most) == 0 else most, (species,))
    counts = _whole("start", start, (species,))
    if (counts < 0).any() or (counts > most).any():
        raise ValueError(f"start={start!r} is not allowed; pass counts from 0 to the capacity.")
    observables = {f"reaction_{j}": Observable(Formula(fired, j)) for j in range(reactions)}
    observables |= {f"species_{i}": Observable(None, Formula(count, i)) for i in range(species)}
    kinetics = MassAction(constants, needs, changes, most, capacity is not None)
    return JumpProcess(
        Formula(fixed_start, counts=counts),
        RateLaws(kinetics, list(laws), Formula(_each_law, laws=laws)) if laws else kinetics,
        Formula(react, changes=changes),
        observables=observables,
    )


def _whole(name: str, value: Any, shape: tuple[int, ...] | None) -> np.ndarray:
    array = checks.finite_array(name, value)
    if (array % 1 != 0).any() or np.abs(array).max() >= 2**31 or shape not in (None, array.shape):
        wanted = "" if shape is None else f" of shape {shape}"
        raise ValueError(f"{name}={value!r} is not allowed; pass 32-bit whole numbers{wanted}.")
    return array.astype(np.int32)


def _each_law(state: Array, *, laws: dict[int, GivenFunction]) -> list[Array]:
    return [checks.one_number(f"rates[{number}]", law(state)) for number, law in laws.items()]
