"""Finite chains given by a matrix, stored as each state's list of targets."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Formula, Node, Numbers, real
from jaxclone.processes.labels import aligned, labels_of

#: All that the native loop can take stays padded.
_MOST_PADDED = 2**21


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
        size, lengths = matrix.shape[0], np.diff(matrix.indptr)
        filled = np.arange(max(lengths.max(), 1)) < lengths[:, None]
        self.targets = np.repeat(np.arange(size, dtype=np.int32)[:, None], filled.shape[1], 1)
        self.weights = np.zeros(filled.shape)
        self.targets[filled], self.weights[filled] = matrix.indices, matrix.data

    def __call__(self, state: Array) -> tuple[Array, Array]:
        slots = jnp.arange(self.targets.shape[1])
        return jnp.asarray(self.targets)[state, slots].astype(int), real(self.weights)[state, slots]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of states, and the longest row."""
        return self.targets.shape

    def target(self, state: Array, slot: Array) -> Array:
        return jnp.asarray(self.targets)[state, slot].astype(int)

    def has(self, state: Numbers) -> Array | np.bool_:
        return ((state >= 0) & (state < self.shape[0])).all()

    def dense_row(self, state: Array) -> Array:
        targets, weights = self(state)
        return jnp.zeros(self.shape[0], weights.dtype).at[targets].add(weights)

    def entry(self, state: Array, target: Array) -> Array:
        targets, weights = self(state)
        return jnp.sum(jnp.where(targets == target, weights, 0))


class _RaggedRows(Rows):
    """The rows one after another. They are padded only as they are read."""

    _static = ("longest",)

    def __init__(self, matrix: scipy.sparse.csr_array):
        self.longest, self.ends = int(np.diff(matrix.indptr).max()), matrix.indptr.astype(np.int32)
        self.all_targets, self.all_weights = matrix.indices.astype(np.int32), matrix.data

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.ends) - 1, self.longest

    def __call__(self, state: Array) -> tuple[Array, Array]:
        slots, ends = jnp.arange(self.longest), jnp.asarray(self.ends)
        weights = real(self.all_weights).at[ends[state] + slots].get(mode="clip")
        return self.target(state, slots), jnp.where(
            slots < ends[state + 1] - ends[state], weights, 0
        )

    def target(self, state: Array, slot: Array) -> Array:
        ends = jnp.asarray(self.ends)
        found = jnp.asarray(self.all_targets).at[ends[state] + slot].get(mode="clip")
        return jnp.where(slot < ends[state + 1] - ends[state], found, state).astype(int)


def rows_of(matrix: scipy.sparse.csr_array) -> Rows:
    """Padded rows are faster to read, and are used unless a few long ones make them too large."""
    matrix.eliminate_zeros()
    padded = matrix.shape[0] * int(np.diff(matrix.indptr).max())
    return _RaggedRows(matrix) if padded > max(_MOST_PADDED, 4 * matrix.nnz) else Rows(matrix)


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
