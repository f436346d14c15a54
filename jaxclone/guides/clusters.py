"""Short clusters of neighbouring sites, for constrained spins."""

import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, PyTree
from jaxclone._core.storage import archive
from jaxclone.guides.family import require_lattice, require_shape
from jaxclone.guides.local import Local, Term
from jaxclone.processes.process import Process


@archive.storable("clusters_family")
class Clusters(Local):
    """log r = sum over x of a table's entry for the values at x, ..., x + width - 1, on a chain.

    Args:
        width: the sites in a cluster. Default: as many as keep the table within 32 entries,
            and at least 2.
        levels: values from levels - 1 up count as one. Default: the lattice's levels, or 8.
    """

    _static = ("width", "levels")

    def __init__(self, width: int | None = None, levels: int | None = None):
        self.width = None if width is None else checks.integer("width", width, 1)
        self.levels = None if levels is None else checks.integer("levels", levels, 2)

    def _sizes(self, model: Process) -> tuple[int, int]:
        lattice = require_lattice(self, model)
        levels = self.levels or lattice.levels or 8
        width = self.width or min(lattice.sites, max(2, int(5 / np.log2(levels))))
        if len(lattice.grid.shape) > 1 or width > lattice.sites or levels**width > 2**20:
            raise ValueError(
                f"Clusters(width={width}, levels={levels}) does not suit a lattice of shape "
                f"{lattice.grid.shape}; it needs a chain of at least width sites, and "
                "levels**width at most 2**20."
            )
        return width, levels

    def init(self, model: Process, key: Array) -> PyTree:
        width, levels = self._sizes(model)
        return jnp.zeros(levels**width)

    def prepare(self, model: Process, parameters: PyTree) -> Array:
        width, levels = self._sizes(model)
        return require_shape(parameters, (levels**width,))

    def terms(self, model: Process, parameters: Array) -> list[Term]:
        width, levels = self._sizes(model)
        return [Term(tuple(range(width)), levels, parameters)]
