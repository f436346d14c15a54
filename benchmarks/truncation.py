"""Rigorous lower bounds for the condensate of the inclusion process, without the package.

Seen from its hindmost particle, a condensate has few likely shapes. The tilted generator on any
set of them has a principal eigenvalue below the SCGF, since it only leaves paths out. The set
grows by the shapes that second-order perturbation theory says would add most.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

_WIDTH = 12
_HASH = np.random.default_rng(0).integers(1, 2**62, _WIDTH)


def _hops(shapes: np.ndarray, k: float, p: float) -> list[np.ndarray]:
    """For each hop: its source, its target, its tilted rate, and that of the hop back."""
    found = []
    for site in range(_WIDTH):
        sources = np.flatnonzero(shapes[:, site])
        for step, share in ((1, p), (-1, 1 - p)):
            line = np.pad(shapes[sources], ((0, 0), (1, 2)))
            pairs = line[:, site + 1] * (1.0 + line[:, site + 1 + step])
            line[:, site + 1] -= 1
            line[:, site + 1 + step] += 1
            window = np.argmax(line > 0, axis=1)[:, None] + np.arange(_WIDTH + 1)
            line = np.take_along_axis(line, window, axis=1)
            rates = share * pairs * np.exp(k * step), (1 - share) * pairs * np.exp(-k * step)
            found.append([part[line[:, -1] == 0] for part in (sources, line[:, :-1], *rates)])
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]


def _exit_rates(shapes: np.ndarray) -> np.ndarray:
    return shapes.sum(axis=1) + np.sum(shapes[:, 1:].astype(float) * shapes[:, :-1], axis=1)


def _principal(matrix: Any, guess: np.ndarray) -> tuple[float, np.ndarray]:
    values, vectors = scipy.sparse.linalg.eigs(matrix, 1, which="LR", v0=guess, ncv=24, tol=1e-6)
    return values[0].real, np.abs(vectors[:, 0])


def rising_bounds(particles: int, k: float, p: float) -> Iterator[tuple[int, float]]:
    """Pairs (shapes kept, bound), for d = 1, under 256 particles and a ring of over 14 sites."""
    three = [
        (a, b, particles - a - b) for a in range(1, particles + 1) for b in range(particles - a + 1)
    ]
    shapes = np.pad(np.array(three, np.uint8), ((0, 0), (0, _WIDTH - 3)))
    left = right = np.ones(len(shapes))
    while True:
        order = np.argsort(shapes @ _HASH)
        shapes, left, right = shapes[order], left[order], right[order]
        sources, targets, rates, returns = _hops(shapes, k, p)
        names, wanted = shapes @ _HASH, targets @ _HASH
        columns = np.minimum(np.searchsorted(names, wanted), len(shapes) - 1)
        kept = names[columns] == wanted
        entries = rates[kept], (sources[kept], columns[kept])
        matrix = scipy.sparse.csr_array(entries, shape=(len(shapes),) * 2)
        matrix -= scipy.sparse.diags_array(_exit_rates(shapes))
        (value, right), left = _principal(matrix, right), _principal(matrix.T.tocsr(), left)[1]
        yield len(shapes), value

        _, first, which = np.unique(wanted[~kept], return_index=True, return_inverse=True)
        outside = targets[~kept][first]
        gaps = value + _exit_rates(outside)
        inflow = np.bincount(which, (left[sources] * rates)[~kept]) / gaps
        outflow = np.bincount(which, (right[sources] * returns)[~kept]) / gaps
        best = np.argsort(-inflow * outflow * gaps)[: int(0.7 * len(shapes))]
        shapes = np.concatenate([shapes, outside[best]])
        left, right = np.append(left, inflow[best]), np.append(right, outflow[best])
