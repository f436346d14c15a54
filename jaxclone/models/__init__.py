"""Built-in models. Their real parameters are array leaves: changing one does not recompile."""

from jaxclone.models.chains import (
    cox_ingersoll_ross,
    double_integrator,
    gaussian_walk,
    random_walk,
    ring_walk,
    truncated_ar1,
)
from jaxclone.models.diffusions import (
    active_brownian,
    double_well,
    driven_particle,
    ornstein_uhlenbeck,
)
from jaxclone.models.epidemics import sis
from jaxclone.models.gases import exclusion, inclusion, open_exclusion, zero_range
from jaxclone.models.reactions import reaction_network
from jaxclone.models.sbml import from_sbml
from jaxclone.models.spins import contact, east, fredrickson_andersen, glauber_ising

__all__ = [
    "active_brownian",
    "contact",
    "cox_ingersoll_ross",
    "double_integrator",
    "double_well",
    "driven_particle",
    "east",
    "exclusion",
    "fredrickson_andersen",
    "from_sbml",
    "gaussian_walk",
    "glauber_ising",
    "inclusion",
    "open_exclusion",
    "ornstein_uhlenbeck",
    "random_walk",
    "reaction_network",
    "ring_walk",
    "sis",
    "truncated_ar1",
    "zero_range",
]
