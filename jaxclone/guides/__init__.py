"""Families of guides, for ``learn_guide(family=...)``."""

from jaxclone.guides.clusters import Clusters
from jaxclone.guides.family import Family, Function
from jaxclone.guides.network import Network
from jaxclone.guides.nodes import Nodes
from jaxclone.guides.occupations import Occupations
from jaxclone.guides.pairs import Pairs
from jaxclone.guides.smooth import Smooth
from jaxclone.guides.table import Table

__all__ = [
    "Clusters",
    "Family",
    "Function",
    "Network",
    "Nodes",
    "Occupations",
    "Pairs",
    "Smooth",
    "Table",
]
