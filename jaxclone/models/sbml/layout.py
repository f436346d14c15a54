"""Which of a model's quantities the state holds, and how.

It holds each species that is a count. One that a rule sets is a count if the rule is a sum of
counts with whole factors, such as a total. After the species come the parameters that events set.
If one is only ever set to constants, the state holds which of them applies, with 0 for its start.
"""

from typing import Any

import libsbml
import numpy as np
import scipy.sparse

from jaxclone._core import checks
from jaxclone.models.sbml.document import named
from jaxclone.models.sbml.expressions import Value, applied, constant, count, snapped
from jaxclone.models.sbml.forms import is_always_whole, linear_form
from jaxclone.models.sbml.symbols import AsItRuns, AtTheStart, references_of

_MOST_COUNT = 2**30
_COUNTING_UNITS = ("", "substance", "item", "dimensionless")


def _is_a_count(value: Value) -> bool:
    return is_always_whole(value) and 0 <= value.scale < _MOST_COUNT


class Layout:
    """The state of one model.

    Attributes:
        entries: the place in the state of each id that it holds.
        scope: the meaning of every id, as a function of the state.
        sums, offsets: a matrix and a vector that give the whole state from the entries that no
            rule sets.
    """

    def __init__(self, start: AtTheStart):
        self._start, self._rules, model = start, start.definitions.rules, start.definitions.model
        self._setters, reactions = self._assignments_by_target(), model.getListOfReactions()
        self._reacting = {x.getSpecies() for each in reactions for _, x in references_of(each)}
        self._choices: dict[str, list[Any]] = {}
        species = [each.getId() for each in model.getListOfSpecies()]
        self._choose_entries(species)
        self.sums = scipy.sparse.eye_array(self.size, format="lil")
        self.offsets, own = np.zeros((2, self.size))
        for name, entry in self.entries.items():
            if name in self._rules:
                form: Any = self._sum_for(name)
                self.sums[[entry]], self.offsets[entry] = form[:-1], form[-1]
            elif name not in self._choices:
                own[entry] = self._first_count(name)
        self.start = (self.with_rules(own) + self.offsets).astype(np.int32)
        self._warn_of_units(species)

    @property
    def size(self) -> int:
        return len(self.entries)

    def with_rules(self, changes: np.ndarray) -> np.ndarray:
        """Changes of the whole state, from those of the entries that no rule sets."""
        return changes @ self.sums.T

    def _choose_entries(self, species: list[str]) -> None:
        """The formulas are first read with all the candidates held, which shows their forms."""
        parameters = [name for name in self._setters if name not in species]
        candidates = [x for x in species if x in self._rules or self._is_held(x)] + parameters
        self._hold(candidates)
        for name in parameters:
            values = [self.scope.formula(*each) for each in self._setters[name]]
            if not any(each.term for each in values):
                self._choices[name] = [self._start.amount(name), *values]
        self._hold(candidates)
        self._hold([x for x in candidates if x not in self._rules or self._sum_for(x) is not None])
        if not self.entries:
            raise ValueError("no species is a count that can change; add one.")

    def _assignments_by_target(self) -> dict[str, list[tuple[Any, Any]]]:
        known, found = self._start.definitions, dict[str, Any]()
        for event in known.model.getListOfEvents():
            for each in (x for x in event.getListOfEventAssignments() if x.isSetMath()):
                target = known.elements.get(name := each.getVariable())
                can_be_held = isinstance(target, libsbml.Species | libsbml.Parameter)
                if name in known.rules or not can_be_held:
                    raise ValueError(
                        f"{named(event)} sets {name!r}; an event may only set a species or a "
                        "parameter that has no rule."
                    )
                found.setdefault(name, []).append((each, event))
        return found

    def _is_held(self, name: str) -> bool:
        """A species that never changes may be any number, and is then no part of the state."""
        known = self._start.definitions
        reacts = name in self._reacting and not known.elements[name].getBoundaryCondition()
        return reacts or name in self._setters or _is_a_count(self._start.amount(name))

    def _hold(self, names: list[str]) -> None:
        self.entries = {name: entry for entry, name in enumerate(names)}
        varying = {name: count(entry) for name, entry in self.entries.items()}
        for name, (first, *later) in self._choices.items():
            cases = (
                (x, applied("equal", varying[name], constant(n))) for n, x in enumerate(later, 1)
            )
            varying[name] = applied("piecewise", *(part for case in cases for part in case), first)
        self.scope = AsItRuns(self._start, varying)

    def _sum_for(self, name: str) -> np.ndarray | None:
        """The whole factors and the whole constant of a species' rule, if it has that form."""
        amount = self.scope.amount(name)
        form = linear_form(amount, self.size) if is_always_whole(amount) else None
        return None if form is None or np.abs(form).max() >= _MOST_COUNT else np.round(form)

    def _first_count(self, name: str) -> float:
        if not _is_a_count(amount := self._start.amount(name)):
            raise ValueError(
                f"{named(self._start.definitions.elements[name])} starts at {amount.scale}, which "
                f"is no count of molecules; give a whole amount from 0 to {_MOST_COUNT:,}, or a "
                "concentration that makes one with the size of its compartment."
            )
        return snapped(amount.scale)

    def assigned(self, assignment: Any, event: Any) -> Value:
        """What an event's assignment puts into the state."""
        name = assignment.getVariable()
        if name in self._choices:
            return constant(1 + [each for each, _ in self._setters[name]].index(assignment))
        return applied("multiply", self.scope.formula(assignment, event), self.scope.volume(name))

    def _warn_of_units(self, species: list[str]) -> None:
        model = self._start.definitions.model
        for name in species:
            unit = model.getSpecies(name).getSubstanceUnits() or model.getSubstanceUnits()
            kinds = [unit]
            if defined := model.getUnitDefinition(unit or "substance"):
                kinds = [libsbml.UnitKind_toString(x.getKind()) for x in defined.getListOfUnits()]
            if other := [kind for kind in kinds if kind not in _COUNTING_UNITS]:
                checks.warn(
                    f"The amount of {name!r} is in units of the {other[0]}, but each unit is taken "
                    "as one molecule. If that is not meant, rescale the model to items."
                )
                return
