"""From libSBML's model to a jump process."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import libsbml
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, Formula, is_traced
from jaxclone._core.tracing.user_functions import GivenFunction
from jaxclone.models.sbml import events as running
from jaxclone.models.sbml.document import named
from jaxclone.models.sbml.expressions import Formulas, Value, applied, constant, snapped
from jaxclone.models.sbml.forms import falling_factors, is_always_whole, is_falling, may_be_negative
from jaxclone.models.sbml.layout import Layout
from jaxclone.models.sbml.symbols import AtTheStart, Definitions, blaming, references_of
from jaxclone.processes import mass_action
from jaxclone.processes.mass_action import MassAction, NamedNetwork, RateLaws
from jaxclone.processes.observable import Observable

#: With this many reactions, the array program is far slower than the native loop.
_MANY_REACTIONS = 32
#: The matrices of reactions by species are dense.
_MOST_ENTRIES = 2**23


def _whole_constant(value: Value, what: str) -> int:
    if value.term or not is_always_whole(value) or abs(value.scale) >= 2**30:
        shown = "one that varies" if value.term else f"{value.scale}"
        raise ValueError(f"has {shown} as {what}; make it a fixed whole number.")
    return int(snapped(value.scale))


def _changes(reaction: Any, layout: Layout) -> np.ndarray:
    """What the reaction adds to each entry that no rule sets."""
    model, scope, changes = reaction.getModel(), layout.scope, np.zeros(layout.size, int)
    for sign, reference in references_of(reaction):
        name = reference.getSpecies()
        if not isinstance(species := scope.definitions.elements.get(name), libsbml.Species):
            raise ValueError(f"has the species {name!r}, which the model lacks; define it.")
        if species.getBoundaryCondition():
            continue
        if species.getConstant() or name in scope.definitions.rules:
            raise ValueError(f"changes {name!r}, which is fixed or has a rule; make it a boundary.")
        if reference.isSetStoichiometryMath():
            number = scope.formula(reference.getStoichiometryMath(), reaction)
        elif reference.isSetId() and reaction.getLevel() > 2:
            number = scope.meaning(reference.getId())
        else:
            number = constant(reference.getStoichiometry())
        if factor := species.getConversionFactor() or model.getConversionFactor():
            number = applied("multiply", number, scope.meaning(factor))
        molecules = _whole_constant(number, f"the stoichiometry of {name!r}")
        changes[layout.entries[name]] += sign * molecules
    return changes


def _law(reaction: Any, layout: Layout) -> Value:
    law = layout.scope.meaning(reaction.getId())
    if reaction.getReversible() and may_be_negative(law):
        raise ValueError(
            "is reversible with one net rate, which does not tell the noise of its two directions; "
            "write them as two irreversible reactions."
        )
    if not is_traced(law.scale) and not np.isfinite(law.scale):
        raise ValueError(f"has the factor {law.scale} in its kinetic law; keep that finite.")
    return law


def _mass_action_needs(law: Value, consumed: np.ndarray) -> np.ndarray | None:
    """The molecules of each species that the law counts, if it is one of mass action."""
    factors = falling_factors(law)
    if factors is None or not is_falling(factors) or may_be_negative(law):
        return None
    needs = np.bincount([entry for entry, _ in factors], minlength=consumed.size)
    return needs if np.all(needs >= consumed) else None


def _rates(
    laws: list[Value], own_changes: np.ndarray, changes: np.ndarray
) -> MassAction | RateLaws:
    needs, constants, others = np.maximum(-own_changes, 0), list[Any](), []
    for number, law in enumerate(laws):
        if (counted := _mass_action_needs(law, needs[number])) is None:
            others.append(number)
        else:
            needs[number] = counted
        constants.append(1.0 if counted is None else law.scale)
    most = np.full(changes.shape[1], mass_action.most_without_overflow(changes), np.int32)
    numbers = (jnp if is_traced(constants) else np).array(constants)
    kinetics = MassAction(numbers, needs.astype(np.int32), changes, most, False)
    return RateLaws(kinetics, others, Formulas([laws[n] for n in others])) if others else kinetics


def _event(event: Any, layout: Layout) -> running.Event:
    scope, trigger, assigned = layout.scope, event.getTrigger(), {}
    for assignment in (each for each in event.getListOfEventAssignments() if each.isSetMath()):
        name, value = assignment.getVariable(), layout.assigned(assignment, event)
        if not is_always_whole(value):
            raise ValueError(
                f"may set {name!r} to a number that is not whole; round it with floor or ceiling."
            )
        assigned[layout.entries[name]] = value
    has_priority = event.isSetPriority() and event.getPriority().isSetMath()
    return running.Event(
        scope.formula(trigger, event),
        scope.formula(event.getPriority(), event) if has_priority else constant(-1e30),
        assigned,
        *(trigger.getInitialValue(), trigger.getPersistent(), event.getUseValuesFromTriggerTime()),
    )


def _events(model: Any, layout: Layout) -> running.Events | None:
    found, listed = [], [each for each in model.getListOfEvents() if each.isSetTrigger()]
    for event in listed:
        with blaming(event):
            found.append(_event(event, layout))
    ranked = [pair for pair in zip(listed, found, strict=True) if pair[0].isSetPriority()]
    for (first, one), (second, other) in itertools.combinations(ranked, 2):
        are_tied = not is_traced([one.priority.scale, other.priority.scale])
        are_tied = are_tied and one.priority == other.priority
        if are_tied and one.assigned.keys() & other.assigned.keys():
            raise ValueError(
                f"{named(first)} and {named(second)} set one variable with equal priorities, so "
                "their order would be random; give them different ones."
            )
    acting = [each for each in found if each.assigned]
    return running.Events(acting, layout.sums.toarray(), layout.offsets) if acting else None


def _first_of(state: Array, *, formulas: GivenFunction) -> Array:
    return formulas(state)[0]


def _observables(model: Any, layout: Layout) -> dict[str, Observable]:
    offered = {}
    for number, reaction in enumerate(model.getListOfReactions()):
        offered[reaction.getId()] = Observable(Formula(mass_action.fired, number))
    for name in (each.getId() for each in model.getListOfSpecies()):
        if name in layout.entries:
            h = Formula(mass_action.count, layout.entries[name])
        else:
            h = Formula(_first_of, formulas=Formulas([layout.scope.amount(name)]))
        offered[name] = Observable(per_time=h)
    return offered


def _warn_of_surprises(model: Any, rates: MassAction | RateLaws, has_events: bool) -> None:
    reactions = list(model.getListOfReactions())
    # In level 2 a reaction is reversible by default, so the mark may mean nothing.
    for each in [x for x in reactions if x.getReversible() and model.getLevel() > 2][:1]:
        checks.warn(
            f"The file marks {named(each)} as reversible, but its law has only one direction, so "
            "only that is simulated. Add the other as a reaction of its own."
        )
    if len(reactions) >= _MANY_REACTIONS and (has_events or isinstance(rates, RateLaws)):
        cause = "The model has events"
        if isinstance(rates, RateLaws):
            cause = f"The law of {named(reactions[rates.reactions[0]])} is not mass action"
        checks.warn(f"{cause}, so the array program runs. That is exact, but slower.")


def network_of(model: Any, values: Mapping[str, Any]) -> NamedNetwork:
    if (entries := model.getNumReactions() * model.getNumSpecies()) > _MOST_ENTRIES:
        raise ValueError(f"reactions times species is {entries:,}; at most {_MOST_ENTRIES:,} fit.")
    layout, laws, rows = Layout(AtTheStart(Definitions(model, values))), [], []
    for reaction in model.getListOfReactions():
        with blaming(reaction):
            laws.append(_law(reaction, layout))
            rows.append(_changes(reaction, layout))
    changes = layout.with_rules(np.array(rows)).astype(np.int32)
    rates, events = _rates(laws, np.array(rows), changes), _events(model, layout)
    _warn_of_surprises(model, rates, events is not None)
    functions: list[Any] = [
        Formula(mass_action.fixed_start, counts=layout.start),
        rates,
        Formula(mass_action.react, changes=changes),
    ]
    if events is not None:
        functions = [
            Formula(running.start_with_events, counts=layout.start, events=events),
            Formula(running.rates_unless_broken, rates=rates),
            Formula(running.react_with_events, changes=changes, events=events),
        ]
    reactions = tuple(each.getId() for each in model.getListOfReactions())
    network = NamedNetwork(*functions, observables=_observables(model, layout))
    is_spoilt = None if events is None else Formula(running.is_broken)
    return network.replace(species=tuple(layout.entries), reactions=reactions, is_spoilt=is_spoilt)
