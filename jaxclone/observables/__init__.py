"""Observables that take arguments. The plain ones are names that a model offers."""

from jaxclone.observables.local import jump_terms, site_terms
from jaxclone.observables.ready_made import bond_current, entropy_production, occupation

__all__ = ["bond_current", "entropy_production", "jump_terms", "occupation", "site_terms"]
