"""SBML files, written from formulas by libSBML itself."""

import libsbml


def _set(element, **attributes):
    for name, value in attributes.items():
        getattr(element, f"set{name[0].upper()}{name[1:]}")(value)
    return element


def _with(element, formula):
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, libsbml.getLastParseL3Error()
    element.setMath(tree)
    return element


def _event(model, name, trigger, assignments, priority=None, delay=None, early=True, **flags):
    event = _set(model.createEvent(), id=name, useValuesFromTriggerTime=early)
    _with(
        _set(event.createTrigger(), **{"initialValue": True, "persistent": True} | flags), trigger
    )
    for variable, formula in assignments.items():
        _with(_set(event.createEventAssignment(), variable=variable), formula)
    if priority:
        _with(event.createPriority(), priority)
    if delay:
        _with(event.createDelay(), delay)


def _reaction(model, name, scheme, law, local=(), **flags):
    defaults = {"id": name, "reversible": False, "fast": False}
    reaction = _set(model.createReaction(), **defaults | flags)
    sides = zip(scheme.split("->"), (reaction.createReactant, reaction.createProduct), strict=True)
    for side, create in sides:
        for *number, species in (part.split() for part in side.split("+") if part.strip()):
            _set(create(), species=species, stoichiometry=float(*number or [1]), constant=True)
    kinetics = _with(reaction.createKineticLaw(), law)
    create = kinetics.createLocalParameter if model.getLevel() > 2 else kinetics.createParameter
    for parameter, value in dict(local).items():
        _set(create(), id=parameter, value=value)


def text_of(species, reactions, level=(3, 1), size=1.0, **more):
    """A species is its amount or its attributes. A reaction is a scheme, a law and any flags."""
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    _set(model.createCompartment(), id="cell", size=size, constant=True)
    for name, formula in more.get("functions", {}).items():
        _with(_set(model.createFunctionDefinition(), id=name), formula)
    for name, given in species.items():
        usual = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
        own = given if isinstance(given, dict) else {"initialAmount": given}
        _set(model.createSpecies(), id=name, compartment="cell", **usual | own)
    for name, value in more.get("parameters", {}).items():
        _set(model.createParameter(), id=name, value=value, constant=False)
    for name, formula in more.get("initially", {}).items():
        _with(_set(model.createInitialAssignment(), symbol=name), formula)
    for kind in ("Assignment", "Rate"):
        for name, formula in more.get(f"{kind.lower()}_rules", {}).items():
            _with(_set(getattr(model, f"create{kind}Rule")(), variable=name), formula)
    for name, (scheme, law, *flags) in reactions.items():
        _reaction(model, name, scheme, law, **dict(*flags))
    for name, (trigger, assignments, *flags) in more.get("events", {}).items():
        _event(model, name, trigger, assignments, **dict(*flags))
    return libsbml.writeSBMLToString(document)


def births(**changes):
    reactions = {"birth": ("-> X", "b"), "death": ("X ->", "d * X")}
    usual = {"species": {"X": 10}, "reactions": reactions, "parameters": {"b": 1.0, "d": 0.1}}
    return text_of(**usual | changes)
