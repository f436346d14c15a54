"""The cells on which an exploration is summarised."""

from typing import NamedTuple

import numpy as np
import scipy

_MOST_CELLS_A_DIRECTION, _SAMPLED = 64, 2**16
#: The score changes most from rung to rung, so a rung counts as this many cells away.
_RUNG_DISTANCE = 3


class Grid(NamedTuple):
    levels: np.ndarray
    widths: np.ndarray  # of a cell along each direction
    first_cells: np.ndarray
    shape: np.ndarray

    @staticmethod
    def around(places: np.ndarray, levels: np.ndarray, most: int) -> "Grid":
        """The finest grid of at most so many cells that holds nearly all those places."""
        some, rungs = places[:: 1 + len(places) // _SAMPLED, 1:], levels.size + 1
        ends = np.nan_to_num(np.quantile(some, [1e-4, 1 - 1e-4], axis=0))
        widths = np.ones(some.shape[1])
        while True:
            first, last = np.floor(ends / widths)
            counts = last - first + 1
            if counts.max() <= _MOST_CELLS_A_DIRECTION and rungs * counts.prod() <= most:
                return Grid(levels, widths, first, np.array([rungs, *counts], int))
            widths[np.argmax(counts)] *= 2

    def cells(self, places: np.ndarray) -> np.ndarray:
        cells = np.searchsorted(self.levels, places[:, 0], "right")
        for axis, count in enumerate(self.shape[1:]):
            if count > 1:
                own = np.floor(places[:, 1 + axis] / self.widths[axis]) - self.first_cells[axis]
                cells = cells * count + np.fmin(np.fmax(own, 0), count - 1).astype(int)
        return cells

    def nearest(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell: the nearest of the known ones, and how far that is."""
        lengths, unknown = [_RUNG_DISTANCE, *[1] * self.widths.size], ~known.reshape(self.shape)
        distances, found = scipy.ndimage.distance_transform_edt(unknown, lengths, True, True)
        return np.ravel_multi_index(tuple(found), self.shape).ravel(), distances.ravel()
