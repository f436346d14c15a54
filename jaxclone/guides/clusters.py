"""Small clusters of neighbouring sites, for constrained spins and for hard cores."""

import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, PyTree, real_dtype
from jaxclone._core.storage import archive
from jaxclone.guides.family import require_lattice, require_shape
from jaxclone.guides.local import Local, Term
from jaxclone.processes.process import Process


@archive.storable("clusters_family")
class Clusters(Local):
    """log r = sum over x of a table's entry for the values at x, ..., x + width - 1.

    On a grid, a cluster is a square of that width.

    Args:
        width: the sites along a cluster. Default: as many as keep the table within 32 entries,
            and at least 2.
        levels: values from levels - 1 up count as one. Default: the lattice's levels, or 8.
    """

    _static = ("width", "levels")

    def __init__(self, width: int | None = None, levels: int | None = None):
        self.width = None if width is None else checks.integer("width", width, 1)
        self.levels = None if levels is None else checks.integer("levels", levels, 2)

    def _form(self, model: Process) -> Term:
        """The family's one term, with a table of zeros."""
        lattice = require_lattice(self, model)
        levels, shape = self.levels or lattice.levels or 8, lattice.grid.shape
        width = self.width or min(*shape, max(2, int((5 / np.log2(levels)) ** (1 / len(shape)))))
        if width > min(shape) or width ** len(shape) * np.log2(levels) > 20:
            raise ValueError(
                f"Clusters(width={width}, levels={levels}) does not suit a lattice of shape "
                f"{shape}; it needs at least width sites along each axis, and a table of at most "
                "2**20 entries."
            )
        offsets = tuple(np.ndindex(*[width] * len(shape)))
        return Term(offsets, levels, np.zeros(levels ** len(offsets), real_dtype()))

    def init(self, model: Process, key: Array) -> PyTree:
        return self._form(model).table

    def prepare(self, model: Process, parameters: PyTree) -> Array:
        return require_shape(parameters, self._form(model).table.shape)

    def terms(self, model: Process, parameters: Array) -> list[Term]:
        return [self._form(model)._replace(table=parameters)]
