"""Finite chains given by a matrix, stored as each state's list of targets."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Formula, Node, real
from jaxclone.processes.labels import aligned, labels_of


def read_square(name: str, matrix: Any) -> scipy.sparse.csr_array:
    """A dense, SciPy sparse or JAX sparse matrix as a finite float64 CSR array.

    With labels, its columns are put in the order of its rows.
    """
    matrix = aligned(name, matrix, labels_of(matrix)[:1] * 2)
    if type(matrix).__name__ == "BCSR":
        matrix = matrix.to_bcoo()
    if type(matrix).__name__ == "BCOO":
        matrix = matrix.sum_duplicates()
        rows, columns = np.asarray(matrix.indices).T
        matrix = scipy.sparse.coo_array((np.asarray(matrix.data), (rows, columns)), matrix.shape)
    if not scipy.sparse.issparse(matrix):
        matrix = np.asarray(matrix, np.float64)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(f"{name} has shape {matrix.shape}; pass a square matrix, row = from.")
    matrix = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    refuse_entries(name, matrix, ~np.isfinite(matrix.data))
    return matrix


def refuse_entries(name: str, matrix: scipy.sparse.csr_array, bad: np.ndarray) -> None:
    if bad.any():
        entries, first = matrix.tocoo(), np.flatnonzero(bad)[0]
        raise ValueError(
            f"{name}[{entries.row[first]}, {entries.col[first]}]={entries.data[first]} is not "
            "allowed; rates and probabilities must be finite and not negative."
        )


class Rows(Node):
    """Each state's targets and weights, padded with zero weights to the longest row."""

    def __init__(self, matrix: scipy.sparse.csr_array):
        matrix.eliminate_zeros()
        size, lengths = matrix.shape[0], np.diff(matrix.indptr)
        filled = np.arange(max(lengths.max(), 1)) < lengths[:, None]
        self.targets = np.repeat(np.arange(size, dtype=np.int32)[:, None], filled.shape[1], 1)
        self.weights = np.zeros(filled.shape)
        self.targets[filled], self.weights[filled] = matrix.indices, matrix.data

    def __call__(self, state: Array) -> tuple[Array, Array]:
        slots = jnp.arange(self.targets.shape[1])
        return jnp.asarray(self.targets)[state, slots].astype(int), real(self.weights)[state, slots]

    def dense_row(self, state: Array) -> Array:
        targets, weights = self(state)
        return jnp.zeros(self.targets.shape[0], weights.dtype).at[targets].add(weights)

    def entry(self, state: Array, target: Array) -> Array:
        targets, weights = self(state)
        return jnp.sum(jnp.where(targets == target, weights, 0))


def _draw_start(key: Array, *, law: Array) -> Array:
    return jax.random.choice(key, law.shape[0], p=real(law)).astype(int)


def _log_start(state: Array, *, law: Array) -> Array:
    return jnp.log(real(law)[state])


def start_law(init: Any) -> np.ndarray | None:
    """The probability of each state, if ``init`` is from ``read_start``."""
    is_law = isinstance(init, Formula) and init.function is _draw_start
    return np.asarray(init.parameters["law"], np.float64) if is_law else None


def read_start(start: ArrayLike, size: int, matrix: Any) -> tuple[Formula, Formula]:
    """Make ``init`` and ``log_initial`` from a state's number or label, or from probabilities."""
    rows = labels_of(matrix)[:1]
    if rows and isinstance(start, str):
        start = list(rows[0]).index(checks.choice("start", start, rows[0]))
    start = aligned("start", start, rows)
    if np.ndim(start) == 0:
        law = 1.0 * (np.arange(size) == checks.integer("start", start, 0, size - 1))
    else:
        law = checks.finite_array("start", start)
        if law.shape != (size,) or law.min() < 0 or abs(law.sum() - 1) > 1e-5:
            raise ValueError(
                f"start={start!r} is not allowed; pass a state's number, or {size} probabilities "
                "that sum to 1."
            )
    law = law / law.sum()
    return Formula(_draw_start, law=law), Formula(_log_start, law=law)
