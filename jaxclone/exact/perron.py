"""The principal eigenvalue and eigenvector of a matrix with non-negative off-diagonal entries.

Tilted generators are far from normal, and their eigenvectors can span more than float64's range.
So the vector is kept as its logarithm and the matrix is rescaled by it. The row sums of the
rescaled matrix then bracket the eigenvalue (Collatz and Wielandt).
"""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph, linalg

Matrix: TypeAlias = sparse.csr_array


def _rescaled(matrix: Matrix, log_vector: np.ndarray) -> Matrix:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    data = matrix.data * np.exp(np.minimum(log_vector[matrix.indices] - log_vector[rows], 600))
    return Matrix((data, matrix.indices, matrix.indptr), matrix.shape)


def _symmetrising(matrix: Matrix) -> np.ndarray:
    """The scale that makes a reversible chain symmetric, built along a spanning tree."""
    order, parents = csgraph.breadth_first_order(abs(matrix), 0)
    nodes = order[1:]
    down, up = matrix[parents[nodes], nodes], matrix[nodes, parents[nodes]]
    steps = np.log(np.where(up > 0, up, down) / down) / 2
    scale = [0.0] * matrix.shape[0]
    for node, parent, step in zip(nodes.tolist(), parents[nodes].tolist(), steps, strict=True):
        scale[node] = scale[parent] + step
    return np.array(scale)


def _factorises_cheaply(matrix: Matrix) -> bool:
    size = matrix.shape[0]
    pattern = sparse.coo_array(abs(matrix) + abs(matrix).T + sparse.eye_array(size))
    place = np.argsort(csgraph.reverse_cuthill_mckee(sparse.csr_matrix(pattern), True))
    reach = np.zeros(size)
    np.maximum.at(reach, pattern.row, place[pattern.row] - place[pattern.col])
    return bool(np.sum(reach**2) < 2e7)


def resolvent(matrix: Matrix, shift: float, vector: np.ndarray) -> np.ndarray:
    """(shift - matrix)^-1 vector, with no pivoting, which keeps small entries accurate."""
    system = sparse.csc_array(shift * sparse.eye_array(matrix.shape[0]) - matrix)
    options = {"SymmetricMode": True}
    return linalg.splu(system, "MMD_AT_PLUS_A", 0.0, options=options).solve(vector)


def _by_inverse_iteration(matrix: Matrix, log_vector: np.ndarray) -> tuple[float, np.ndarray]:
    """Noda's iteration, with bisection: a shift is too low if its solution is not positive."""
    low, ones, step_share = -np.inf, np.ones(matrix.shape[0]), 0.5
    for _ in range(300):
        scaled = _rescaled(matrix, log_vector)
        sums = scaled @ ones
        low, high = max(low, sums.min()), sums.max()
        rounding = 4e-16 * np.abs(scaled.data).max() * (4 + np.abs(log_vector).max())
        if high - sums.min() <= 16 * rounding:
            return (high + low) / 2, log_vector
        shift = high - step_share * max(high - low, 0) + rounding
        try:
            solution = resolvent(scaled, shift, ones)
        except RuntimeError:
            solution = -ones
        if np.all(solution > 0) and np.all(np.isfinite(solution)):
            log_vector = log_vector + np.log(solution / solution.max())
            log_vector, step_share = log_vector - log_vector.max(), 0.0 if step_share else 0.5
        elif np.any(solution < 0):
            low, step_share = min(shift, high), 0.0 if step_share else 0.5
        else:
            step_share /= 2
    if high - low > 1e-9 * np.abs(matrix.diagonal()).max() + 1e-9 * abs(high):
        raise RuntimeError(
            f"the eigenvalue is only known to lie in [{low}, {high}]; use a smaller |k|."
        )
    return (high + low) / 2, log_vector


def _by_arnoldi(matrix: Matrix, log_vector: np.ndarray) -> tuple[float, np.ndarray]:
    ones, previous = np.ones(matrix.shape[0]), np.nan
    shift = 1.05 * np.abs(matrix.diagonal()).max() + 1e-3 * np.abs(matrix.data).max()
    for _ in range(12):
        scaled = _rescaled(matrix, log_vector)
        sums = scaled @ ones
        if np.ptp(sums) <= 1e-10 * shift:
            return float(sums.mean()), log_vector
        scaled = scaled + shift * sparse.eye_array(matrix.shape[0])
        values, vectors = linalg.eigs(scaled, 1, which="LR", v0=ones, ncv=24, tol=1e-13)
        value, vector = values[0].real - shift, np.abs(vectors[:, 0])
        log_vector = log_vector + np.log(scaled @ np.maximum(vector, 1e-12 * vector.max()))
        log_vector -= log_vector.max()
        if abs(value - previous) <= 1e-11 * shift:
            return value, log_vector
        previous = value
    raise RuntimeError("the eigenvalue did not converge; use a smaller system or a smaller |k|.")


def _irreducible(matrix: Matrix) -> tuple[float, np.ndarray]:
    if matrix.shape[0] == 1:
        return float(matrix.diagonal()[0]), np.zeros(1)
    guesses = np.zeros(matrix.shape[0]), _symmetrising(matrix)
    guess = min(guesses, key=lambda scale: _rescaled(matrix, scale).sum(axis=1).max())
    if _factorises_cheaply(matrix):
        return _by_inverse_iteration(matrix, guess)
    try:
        return _by_arnoldi(matrix, guess)
    except linalg.ArpackError:
        return _by_inverse_iteration(matrix, guess)


def eigenvalue(matrix: Matrix) -> float:
    """The largest over the matrix's communicating classes."""
    _, labels = csgraph.connected_components(abs(matrix), connection="strong")
    best = float(matrix.diagonal().max())
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        best = max(best, _irreducible(matrix[members][:, members])[0])
    return best


def eigenpair(matrix: Matrix) -> tuple[float, np.ndarray]:
    """The eigenvalue and the logarithm of the right eigenvector."""
    if csgraph.connected_components(abs(matrix), connection="strong")[0] == 1:
        return _irreducible(matrix)
    value, vector = eigenvalue(matrix), np.ones(matrix.shape[0])
    margin = 1e-10 * max(np.abs(matrix.data).max(initial=0), 1e-100)
    for _ in range(3):
        vector = np.abs(resolvent(matrix, value + margin, vector))
        vector /= vector.max()
    return value, np.log(np.maximum(vector, 1e-300))
