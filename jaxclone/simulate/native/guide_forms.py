"""Guides as the data that native loops read. A subclass may change log r, so it has none."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxclone._core.pytrees import Array, PyTree, real
from jaxclone.guides import Clusters, Nodes, Occupations, Pairs, Table
from jaxclone.guides.family import Family, Guiding, Sum, Switched
from jaxclone.guides.local import Term
from jaxclone.guides.pairs import PairTerms
from jaxclone.processes.process import Process


def _kinds(family: Family) -> list[type]:
    if type(family) is Switched:
        return _kinds(family.family)
    if type(family) is Sum:
        return [kind for part in family.families for kind in _kinds(part)]
    return [type(family)]


def _summands(family: Family, prepared: PyTree) -> list[tuple[Any, PyTree]]:
    """The plain families in it, with their prepared parameters."""
    if type(family) is Switched:
        inner, switch = prepared
        return _summands(family.family, jax.tree.map(lambda x: jnp.where(switch, x, 0), inner))
    if type(family) is Sum:
        pairs = zip(family.families, prepared, strict=True)
        return [found for pair in pairs for found in _summands(*pair)]
    return [(family, prepared)]


def has_lattice_terms(family: Family) -> bool:
    kinds = _kinds(family)
    return set(kinds) <= {Pairs, Occupations, Clusters} and kinds.count(Pairs) <= 1


def lattice_terms(model: Process, guide: Any) -> tuple[PairTerms | None, list[Term]]:
    pairs, terms = None, []
    for family, prepared in _summands(guide.family, guide.family.prepare(model, guide.parameters)):
        if type(family) is Pairs:
            pairs = prepared
        else:
            terms += family.terms(model, prepared)
    return pairs, terms


def cluster_form(model: Process, guide: Guiding | None) -> Term | None:
    """The term of a guide that has clusters and nothing else, without its table."""
    family = guide and (guide.family.family if type(guide.family) is Switched else guide.family)
    return family._form(model) if type(family) is Clusters else None


def is_table(family: Family) -> bool:
    return _kinds(family) == [Table]


def is_by_node(family: Family) -> bool:
    return _kinds(family) == [Nodes]


def node_terms_of(model: Process, guide: Guiding) -> Array:
    """The term of log r for each node and value."""
    return _summands(guide.family, guide.family.prepare(model, guide.parameters))[0][1]


def table_of(model: Process, guide: Guiding) -> tuple[Table, Array]:
    """The guide's table, and log r in the order of its hashes."""
    ((table, values),) = _summands(guide.family, guide.family.prepare(model, guide.parameters))
    return table, real(values)[table.order]
