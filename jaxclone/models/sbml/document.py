"""Reading an SBML file within limits, and refusing what cannot be simulated exactly."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

import libsbml

from jaxclone._core import checks

MOST_BYTES = 2**23
#: libSBML calls itself for each level of nesting, and for each term of a sum or a product, so it
#: would crash on many more than these.
MOST_DEPTH, MOST_TERMS = 100, 1000
#: These concern only the declaration of the encoding, and remarks for people.
_HARMLESS = {libsbml.NotUTF8, libsbml.MissingXMLEncoding, libsbml.MissingXMLDecl}
_HARMLESS |= {*range(10401, 10405), *range(10801, 10806)}


def _check_limits(content: bytes) -> None:
    """libSBML has no limits of its own, so Python's own parser goes over the file first."""
    parser, terms = expat.ParserCreate(), [0]

    def refuse(problem: str) -> None:
        raise ValueError(f"line {parser.CurrentLineNumber} {problem}.")

    def enter(tag: str, _: object) -> None:
        is_formula = tag.rpartition(":")[2] == "apply"
        terms[-1] += terms[-1] > 0
        terms.append(int(is_formula))
        if len(terms) > MOST_DEPTH:
            refuse(f"is nested over {MOST_DEPTH} deep, which is the limit; simplify it")
        if sum(terms) > MOST_TERMS + MOST_DEPTH:
            refuse(f"has a formula of over {MOST_TERMS:,} terms; split it with assignment rules")

    parser.StartElementHandler, parser.EndElementHandler = enter, lambda _: terms.pop()
    parser.EntityDeclHandler = lambda *_: refuse("declares an XML entity; write its text out")
    try:
        parser.Parse(content, True)
    except (expat.ExpatError, LookupError) as error:
        raise ValueError(
            f"the XML cannot be read ({error}); pass an SBML file that is whole, is not "
            "compressed, and has the encoding that its first line names."
        ) from None


def _refuse_errors(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getErrorId() not in _HARMLESS:
            detail = " ".join(error.getMessage().split()[-40:])
            raise ValueError(
                f"line {error.getLine()} is not valid SBML: {error.getShortMessage()} "
                f"(... {detail})"
            )
    if document.getModel() is None:
        raise ValueError("there is no <model>; pass an SBML file that has one.")
    if document.getLevel() < 2:
        raise ValueError("the SBML is of level 1; convert it to level 2 or 3.")


def named(element: Any) -> str:
    """Such as "the reaction 'decay' (line 31)"."""
    kind, name = element.getElementName(), element.getId()
    if isinstance(element, libsbml.Rule):
        name = element.getVariable()
    return f"the {kind}{f' {name!r}' * bool(name)} (line {element.getLine()})"


def _inexact_parts(document: Any) -> Iterator[str]:
    model = document.getModel()
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        is_used = document.getLevel() > 2 and name != "l3v2extendedmath"
        if is_used and document.getPackageRequired(name):
            yield f"the package {name!r} changes what the model means; save it as core SBML"
    for rule in model.getListOfRules():
        if rule.isRate():
            yield f"{named(rule)} is a rate rule, a change between jumps; write it as reactions"
        if rule.isAlgebraic():
            yield f"{named(rule)} is an algebraic rule; write it as an assignment rule"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"{named(reaction)} is fast, which means always in equilibrium; give it rates"
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            yield f"{named(reaction)} has no kinetic law; give it one"
    for event in model.getListOfEvents():
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
            yield f"{named(event)} has a delay; remove it, or model it by a chain of reactions"
    if not model.getNumReactions():
        yield "the model has no reactions; add some"


def read_document(path: str | os.PathLike[str]) -> Any:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path={path!r:.80} is not a path; pass that of an SBML file.")
    with open(path, "rb") as file:
        content = file.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise checks.TooLargeError(
            f"{os.fspath(path)} has over {MOST_BYTES >> 20} MB, which is the limit; remove its "
            "annotations, or pass the network's arrays to reaction_network."
        )
    with naming_the_file(path):
        _check_limits(content)
        document = libsbml.readSBMLFromFile(os.fspath(path))
        _refuse_errors(document)
        if parts := list(_inexact_parts(document)):
            more = f" So do {len(parts) - 5} more parts." * (len(parts) > 5)
            raise ValueError(f"{'. Also, '.join(parts[:5])}. That rules out an exact run.{more}")
    for constraint in document.getModel().getListOfConstraints():
        checks.warn(f"In {os.fspath(path)}, {named(constraint)} is not checked during a run.")
    return document


@contextlib.contextmanager
def naming_the_file(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In {os.fspath(path)}, {error}") from None
