"""A fast approximation to the principal eigenvector of an irreducible generator.

Nothing here is trusted: ``perron`` bounds what it is worth.
"""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse import csgraph, linalg

from jaxclone.exact.generator import Generator, Matrix

#: Factors cost far more than to solve with them.
_FURTHER_SOLVES = 7


def rescaled(matrix: Matrix, log_vector: np.ndarray) -> Matrix:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    data = matrix.data * np.exp(np.minimum(log_vector[matrix.indices] - log_vector[rows], 600))
    return Matrix((data, matrix.indices, matrix.indptr), matrix.shape)


def _symmetrising(matrix: Matrix) -> np.ndarray:
    """The scale that makes a reversible chain symmetric, built along a spanning tree."""
    order, parents = csgraph.breadth_first_order(abs(matrix), 0)
    nodes = order[1:]
    down, up = matrix[parents[nodes], nodes], matrix[nodes, parents[nodes]]
    steps = (np.log(np.where(up > 0, up, down)) - np.log(down)) / 2
    scale = [0.0] * matrix.shape[0]
    for node, parent, step in zip(nodes.tolist(), parents[nodes].tolist(), steps, strict=True):
        scale[node] = scale[parent] + step
    return np.array(scale)


def _reaches(matrix: Matrix) -> np.ndarray:
    """How far each row reaches from the diagonal, in an order that keeps those short."""
    size = matrix.shape[0]
    pattern = sparse.coo_array(abs(matrix) + abs(matrix).T + sparse.eye_array(size))
    place = np.argsort(csgraph.reverse_cuthill_mckee(sparse.csr_matrix(pattern), True))
    reach = np.zeros(size)
    np.maximum.at(reach, pattern.row, place[pattern.row] - place[pattern.col])
    return reach


def factorises_cheaply(matrix: Matrix) -> bool:
    return bool(np.sum(_reaches(matrix) ** 2) < 2e7)


def is_flat(matrix: Matrix) -> bool:
    """Whether the states form a sheet, as those of two species do.

    Its factors are sparse, while Krylov's methods take many steps to cross it.
    """
    reach = _reaches(matrix)
    return bool(np.mean(reach**2) < 4 * reach.size and reach.sum() < 2e8)


def factorised(matrix: Matrix, shift: float) -> linalg.SuperLU:
    """The factors of shift - matrix, with no pivoting, which keeps small entries accurate."""
    system = sparse.csc_array(shift * sparse.eye_array(matrix.shape[0]) - matrix)
    return linalg.splu(system, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def resolvent(matrix: Matrix, shift: float, vector: np.ndarray) -> np.ndarray:
    """(shift - matrix)^-1 vector."""
    return factorised(matrix, shift).solve(vector)


def _iterated(factors: linalg.SuperLU) -> np.ndarray:
    """The inverse applied to ones, and a few times more while that stays positive and in range."""
    solution = factors.solve(np.ones(factors.shape[0]))
    for _ in range(_FURTHER_SOLVES if np.all(solution > 0) else 0):
        further = factors.solve(solution / solution.max())
        if not further.min() > 1e-200 * further.max() > 0:
            break
        solution = further
    return solution


def _by_inverse_iteration(matrix: Matrix, log_vector: np.ndarray, slack: float) -> np.ndarray:
    """Noda's iteration, with bisection: a shift is too low if its solution is not positive."""
    low, ones, step_share = -np.inf, np.ones(matrix.shape[0]), 0.5
    for _ in range(300):
        scaled = rescaled(matrix, log_vector)
        sums = scaled @ ones
        low, high = max(low, sums.min()), sums.max()
        rounding = 4e-16 * np.abs(scaled.data).max() * (4 + np.abs(log_vector).max())
        if high - sums.min() <= 16 * rounding + slack:
            break
        shift = high - step_share * max(high - low, 0) + rounding
        try:
            solution = _iterated(factorised(scaled, shift))
        except RuntimeError:
            solution = -ones
        if np.all(solution > 0) and np.all(np.isfinite(solution)):
            log_vector = log_vector + np.log(solution) - np.log(solution.max())
            log_vector, step_share = log_vector - log_vector.max(), 0.0 if step_share else 0.5
        elif np.any(solution < 0):
            low, step_share = min(shift, high), 0.0 if step_share else 0.5
        else:
            step_share /= 2
    return log_vector


def _by_arnoldi(matrix: Matrix, log_vector: np.ndarray, slack: float) -> np.ndarray:
    """Improve the vector by Arnoldi's method.

    Each pass finds the vector's entries down to 1e-12 of the largest.
    """
    ones = np.ones(matrix.shape[0])
    for _ in range(60):
        scaled = rescaled(matrix, log_vector)
        shift = 1.05 * np.abs(scaled.diagonal()).max() + 1e-3 * np.abs(scaled.data).max()
        if np.ptp(scaled @ ones) <= 1e-11 * shift + slack:
            break
        scaled = scaled + shift * sparse.eye_array(matrix.shape[0])
        tolerance = 1e-13 + slack / shift / np.sqrt(ones.size)
        found = linalg.eigs(scaled, 1, which="LR", v0=ones, ncv=24, tol=tolerance, maxiter=3000)
        vector = np.abs(found[1][:, 0])
        change = np.log(scaled @ np.maximum(vector, 1e-12 * vector.max()))
        log_vector = log_vector + change - np.max(log_vector + change)
        if np.ptp(change) < 7:
            break
    return log_vector


def log_eigenvector(generator: Generator, factorise: bool) -> np.ndarray:
    matrix = generator.matrix()
    guesses = np.zeros(generator.size), _symmetrising(matrix)
    guess = min(guesses, key=lambda scale: rescaled(matrix, scale).sum(axis=1).max())
    return improved(matrix, guess, factorise)


def improved(matrix: Matrix, guess: np.ndarray, factorise: bool, slack: float = 0.0) -> np.ndarray:
    """The log of the eigenvector. The row sums that it gives may differ by about ``slack``."""
    if not factorise:
        try:
            return _by_arnoldi(matrix, guess, slack)
        except linalg.ArpackError:
            if guess.size > 3000 and matrix.nnz > 9 * guess.size:
                return guess
    return _by_inverse_iteration(matrix, guess, slack)


def likely_states(rates: Matrix) -> np.ndarray:
    """Roughly the stationary law of the chain with these rates, up to a factor."""
    exits, law = rates.sum(axis=1), np.ones(rates.shape[0])
    forward, scale = Matrix(rates.T - sparse.diags_array(exits)), exits.max() or 1.0
    if factorises_cheaply(forward) or is_flat(forward):
        return np.abs(resolvent(forward, 1e-12 * scale, law))
    shifted = forward + 1.05 * scale * sparse.eye_array(law.size)
    try:
        return np.abs(linalg.eigs(shifted, 1, which="LR", v0=law, tol=1e-7, maxiter=300)[1][:, 0])
    except linalg.ArpackError:
        return law


def _poisson_by_factors(rates: Matrix, exits: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A slight leak makes Q invertible. The values lose their mean, which it would magnify."""
    factors = factorised(Matrix(rates - sparse.diags_array(exits)), 1e-13 * exits.max())
    law = factors.solve(np.ones(exits.size), "T")
    return factors.solve(values - law @ values / law.sum())


def poisson(rates: Matrix, values: np.ndarray, tolerance: float, factorise: bool) -> np.ndarray:
    """The x for which Q x + values is constant, where Q has these rates and zero row sums."""
    exits = rates.sum(axis=1)
    if factorise:
        return _poisson_by_factors(rates, exits, values)
    jumps, border = Matrix(rates / exits[:, None]), (1 / exits) / np.mean(1 / exits)
    size = np.abs(values / exits).max() or 1

    def apply(x: np.ndarray) -> np.ndarray:
        return x - jumps @ x + border * x.mean()

    def relaxed(given: np.ndarray) -> np.ndarray:
        """Jacobi sweeps, which leave only the slow modes to GMRES."""
        x = given / 2
        for _ in range(20):
            x = x + 0.9 * (given - apply(x))
        return x

    system = linalg.LinearOperator(rates.shape, lambda y: apply(relaxed(y)), dtype=float)
    restart = min(150, 2**25 // exits.size + 20)
    found = linalg.gmres(system, values / exits / size, rtol=tolerance, restart=restart, maxiter=2)
    return size * relaxed(found[0])
