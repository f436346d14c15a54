"""Reaction networks from SBML files. Only this module may be imported without libSBML."""

import importlib.util
import os
from typing import Any

from jaxclone.processes.mass_action import NamedNetwork


def from_sbml(path: str | os.PathLike[str], **values: Any) -> NamedNetwork:
    """The stochastic model of an SBML file, of level 2 or 3.

    The state is a vector of counts, in the order of ``model.species``, and event j is the reaction
    ``model.reactions[j]``. Each kinetic law gives its reaction's rate. The model offers each
    reaction's number of firings and each species' time integral, under their ids. What cannot be
    simulated exactly is refused. It needs the package python-libsbml.

    Args:
        path: the file.
        values: numbers, by id, in place of the file's own: a parameter's value, a compartment's
            size, or a species' initial amount or concentration. A local parameter is
            ``"reaction.id"``, or just its id if nothing else has that.
    """
    if importlib.util.find_spec("libsbml") is None:
        raise ModuleNotFoundError(
            "from_sbml needs python-libsbml; pip install python-libsbml, or jaxclone[sbml]."
        )
    from jaxclone.models.sbml.document import naming_the_file, read_document
    from jaxclone.models.sbml.network import network_of

    # The model lives only as long as its document does.
    document = read_document(path)
    with naming_the_file(path):
        return network_of(document.getModel(), values)
