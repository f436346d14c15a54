"""The directions in which states of one height differ, and which a better coordinate may need."""

import numpy as np

from jaxclone.solvers.passage.exploring import Explored
from jaxclone.solvers.passage.score import Axes

#: A direction whose spread is below this share of a leg's stride shows only the width of a rung.
_LEAST_SPREAD = 0.2
#: A cell is a stride wide, but at least this share of the spread.
_LEAST_WIDTH = 1 / 3


@np.errstate(all="ignore")
def _left_open(sample: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The features, less what a straight line in the height explains of them within each rung."""
    rungs = np.searchsorted(levels, sample[..., 0], "right")

    def by_rung(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((levels.size + 1, values.shape[-1]))
        np.add.at(sums, rungs, values)
        return sums[rungs]

    centred = sample - by_rung(sample) / np.bincount(rungs.ravel())[rungs][..., None]
    products = by_rung(centred * centred[..., :1])
    return (centred - centred[..., :1] * np.nan_to_num(products / products[..., :1]))[..., 1:]


def slow_axes(explored: Explored) -> Axes | None:
    """The slowest directions of what the height leaves open, or None if it leaves nothing.

    They solve the eigenproblem of the features' covariances across a leg and at one time, as in
    Molgedey and Schuster, Phys. Rev. Lett. 72 (1994).
    """
    sample = explored.sample[np.isfinite(explored.sample).all(axis=(1, 2))].astype(float)
    if not sample.size:
        return None
    left, strides = _left_open(sample, explored.levels), np.diff(sample[..., 1:], axis=1)[:, 0]
    # A feature that keeps its value from the start has no stride, but may still matter.
    varying = np.ptp(sample[..., 1:], axis=(0, 1)) > 0
    sizes = np.sqrt(np.mean(strides**2, axis=0) + np.mean(left**2, axis=(0, 1)) / 1e4)
    units = np.divide(1, sizes, out=np.zeros_like(sizes), where=varying & (sizes > 0))
    first, second = np.moveaxis(left * units, 1, 0)
    variances, basis = np.linalg.eigh((first.T @ first + second.T @ second) / (2 * len(first)))
    if not (wide := variances > _LEAST_SPREAD**2).any():
        return None
    whitening = basis[:, wide] / np.sqrt(variances[wide])
    lagged = whitening.T @ (first.T @ second) @ whitening
    slowest = np.linalg.eigh(lagged + lagged.T)[1][:, ::-1]
    axes = Axes.none(units.size)._replace(centre=sample[:, 0, 1:].mean(axis=0))
    for row, direction in zip(axes.directions, (whitening @ slowest).T * units, strict=False):
        stride = np.sqrt(np.mean((strides @ direction) ** 2))
        row[:] = direction / max(stride, _LEAST_WIDTH * np.std(left @ direction))
    return axes
