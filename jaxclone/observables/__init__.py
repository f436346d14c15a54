"""Observables that take arguments. The plain ones are names that a model offers."""

from jaxclone.observables.local import jump_terms, site_terms
from jaxclone.observables.on_graphs import node_terms
from jaxclone.observables.ready_made import bond_current, entropy_production, heat, occupation

__all__ = [
    "bond_current",
    "entropy_production",
    "heat",
    "jump_terms",
    "node_terms",
    "occupation",
    "site_terms",
]
