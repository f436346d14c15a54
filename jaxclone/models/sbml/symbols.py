"""What each id of a model stands for: at the start, and as a function of the counts."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import libsbml
import numpy as np

from jaxclone._core import checks
from jaxclone.models.sbml.document import named
from jaxclone.models.sbml.expressions import Value, applied, constant
from jaxclone.models.sbml.mathml import Translator


class _NamedError(ValueError):
    """Its message already says which element is at fault."""


@contextlib.contextmanager
def blaming(element: Any) -> Iterator[None]:
    try:
        yield
    except _NamedError:
        raise
    except ValueError as error:
        raise _NamedError(f"{named(element)} {error}") from None


def references_of(reaction: Any) -> list[tuple[int, Any]]:
    """Its reactants with the sign -1, and its products with +1."""
    sides = (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())
    return [(sign, reference) for sign, side in sides for reference in side]


def _local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return list(map(law.getParameter, range(law.getNumParameters())))


class Definitions:
    """A model's elements by id, with the ``values`` that the user gave in place of their own."""

    def __init__(self, model: Any, values: Mapping[str, Any]):
        self.model, self.elements = model, dict[str, Any]()
        reactions = list(model.getListOfReactions())
        listed = [*model.getListOfCompartments(), *model.getListOfSpecies()]
        listed += [*model.getListOfParameters(), *reactions]
        listed += [x for each in reactions for _, x in references_of(each) if x.isSetId()]
        local = [(f"{r.getId()}.{x.getId()}", x) for r in reactions for x in _local_parameters(r)]
        for name, element in [(each.getId(), each) for each in listed] + local:
            if self.elements.setdefault(name, element) is not element:
                raise ValueError(f"{named(element)} repeats an id; give each its own.")
        self.rules = self._by_target(model.getListOfRules(), "getVariable")
        self.assignments = self._by_target(model.getListOfInitialAssignments(), "getSymbol")
        self.values = {self._full_name(name): checks.number(name, x) for name, x in values.items()}

    def _by_target(self, elements: Any, getter: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for element in (each for each in elements if each.isSetMath()):
            name = getattr(element, getter)()
            if name not in self.elements or found.setdefault(name, element) is not element:
                raise ValueError(f"{named(element)} sets {name!r}, which is unknown or set twice.")
        return found

    def _full_name(self, name: str) -> str:
        settable = [x for x, y in self.elements.items() if not isinstance(y, libsbml.Reaction)]
        settable = [each for each in settable if each not in self.rules]
        meant = [name] if name in self.elements else [x for x in settable if x.endswith(f".{name}")]
        if len(meant) == 1 and meant[0] in settable:
            return meant[0]
        options = meant if len(meant) > 1 else settable
        problem = "could mean several" if len(meant) > 1 else "is not a number that can be set"
        shown = ", ".join(options[:30]) + ", ..." * (len(options) > 30)
        raise ValueError(f"{name!r} {problem}; pass one of {shown}.")


class Scope:
    """The meaning of each id. A species means its concentration, unless it has only amounts."""

    def __init__(self, definitions: Definitions, time: Value | None):
        self.definitions, self._translator = definitions, Translator(definitions.model, time)
        self._known: dict[str, Value] = {}

    def formula(self, element: Any, owner: Any = None) -> Value:
        """The value of an element's formula. An error names its ``owner``, or else itself."""
        with blaming(owner or element):
            return self._translator.value(element.getMath(), self.meaning)

    def meaning(self, name: str) -> Value:
        if name not in self.definitions.elements:
            raise ValueError(f"uses {name!r}, which the model does not define; define it.")
        if name not in self._known:
            element = self.definitions.elements[name]
            if isinstance(element, libsbml.Reaction):
                self._known[name] = self._rate(element)
            elif isinstance(element, libsbml.Species):
                self._known[name] = applied("divide", self.amount(name), self.volume(name))
            else:
                self._known[name] = self._own(name)
        return self._known[name]

    def _rate(self, reaction: Any) -> Value:
        def meaning(name: str) -> Value:
            local = f"{reaction.getId()}.{name}"
            return self.meaning(local if local in self.definitions.elements else name)

        with blaming(reaction):
            return self._translator.value(reaction.getKineticLaw().getMath(), meaning)

    def size_around(self, species: Any) -> Value:
        with blaming(species):
            return self.meaning(species.getCompartment())

    def volume(self, name: str) -> Value:
        """What the amount of a species is divided by in a formula. It is 1 for any other id."""
        element = self.definitions.elements[name]
        if not isinstance(element, libsbml.Species) or element.getHasOnlySubstanceUnits():
            return constant(1)
        around = self.definitions.model.getCompartment(element.getCompartment())
        is_a_point = around is not None and around.getSpatialDimensionsAsDouble() == 0
        return constant(1) if is_a_point else self.size_around(element)

    def amount(self, name: str) -> Value:
        return self._own(name)

    def _set_by(self, element: Any, name: str) -> Value:
        return applied("multiply", self.formula(element), self.volume(name))

    def _own(self, name: str) -> Value:
        """The amount of a species, or the value of anything else."""
        raise NotImplementedError


class AtTheStart(Scope):
    """All its values are constants."""

    def __init__(self, definitions: Definitions):
        super().__init__(definitions, constant(0))

    def _own(self, name: str) -> Value:
        known, element = self.definitions, self.definitions.elements[name]
        given = known.values.get(name)
        if given is None and (setter := known.rules.get(name) or known.assignments.get(name)):
            return self._set_by(setter, name)
        found = constant(_attribute(element) if given is None else given)
        if isinstance(found.scale, float) and np.isnan(found.scale):
            raise _NamedError(f"{named(element)} has no value; give it one, or pass {name}=...")
        if isinstance(element, libsbml.Species) and element.isSetInitialConcentration():
            return applied("multiply", found, self.size_around(element))
        return found


def _attribute(element: Any) -> float:
    """The number that the file gives it, or NaN."""
    for name in ("InitialAmount", "InitialConcentration", "Size", "Value", "Stoichiometry"):
        if getattr(element, f"isSet{name}", bool)():
            return getattr(element, f"get{name}")()
    return np.nan


class AsItRuns(Scope):
    """``varying`` has the amounts and the values that the state holds."""

    def __init__(self, start: AtTheStart, varying: Mapping[str, Value]):
        super().__init__(start.definitions, None)
        self._start, self._varying = start, varying

    def _own(self, name: str) -> Value:
        if rule := self.definitions.rules.get(name):
            return self._set_by(rule, name)
        return self._varying.get(name) or self._start.amount(name)
