"""The tilted generator, or the tilted transition matrix, of a finite model."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse import linalg

from jaxclone.base.trees import PyTree
from jaxclone.exact import perron
from jaxclone.exact.states import explore
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.observable import read_tilts
from jaxclone.processes.process import require_model


class Tilted:
    """Holds the state space once for all k. States that kill are left out of the matrices."""

    def __init__(self, model: Any, observable: Any, k: Any, max_states: int, start: PyTree = None):
        self.model = require_model(model)
        observables = model.resolve(observable)
        self.shape, self.tilts = read_tilts(observable, len(observables), k)
        self.discrete = isinstance(model, MarkovChain)
        self.space = explore(model, observables, max_states, start)
        self.size = len(self.space.h)
        self.alive = np.flatnonzero(np.isfinite(self.space.h).all(axis=1))
        kills = np.isinf(self.space.h).any(axis=0)
        if self.alive.size == 0 or (self.tilts[:, kills] <= 0).any():
            raise ValueError(
                f"the observable's per_time is -inf in {self.size - self.alive.size} states, with "
                f"k={k!r}; killing needs k > 0 and some state that survives."
            )

    def matrix(self, k: np.ndarray) -> perron.Matrix:
        space, own = self.space, np.nan_to_num(self.space.h, neginf=0) @ k
        exponents = space.g @ k + (own[space.sources] if self.discrete else 0)
        with np.errstate(over="ignore"):
            entries = space.rates * np.exp(exponents)
        if not np.isfinite(entries.sum()):
            raise ValueError(
                f"k={k.squeeze()} makes exp(k g) overflow float64; pass a smaller |k|."
            )
        matrix = perron.Matrix((entries, (space.sources, space.targets)), (self.size,) * 2)
        if not self.discrete:
            exits = np.bincount(space.sources, space.rates, self.size)
            matrix = matrix + sparse.diags_array(own - exits)
        matrix = perron.Matrix(matrix)[self.alive][:, self.alive]
        matrix.eliminate_zeros()
        return matrix

    def growth_rate(self, eigenvalue: float, k: np.ndarray) -> float:
        if not k.any():
            return 0.0
        with np.errstate(divide="ignore"):
            return float(np.log(eigenvalue)) if self.discrete else eigenvalue

    def evolve(self, k: np.ndarray, law: np.ndarray, time: Any) -> tuple[float, np.ndarray]:
        """log E[exp(k A_time)] and the tilted law at that time, from the starting law."""
        matrix, law, log_total = perron.Matrix(self.matrix(k).T), law[self.alive], 0.0
        if self.discrete:
            steps, advance = time, matrix.dot
        else:
            # Without its growth, and in pieces, the solution neither overflows nor underflows.
            rate = perron.eigenvalue(matrix)
            matrix = (matrix - rate * sparse.eye_array(law.size)) * time
            log_total, dense = rate * time, law.size <= 400
            steps = int(
                np.clip(np.abs(matrix.diagonal()).max() / 200, 1, 1000 if dense else np.inf)
            )
            if dense:
                advance = scipy.linalg.expm(matrix.toarray() / steps).dot
            else:

                def advance(law: np.ndarray) -> np.ndarray:
                    return linalg.expm_multiply(matrix / steps, law)

        for _ in range(steps):
            law = np.maximum(advance(law), 0)
            if not law.any():
                return -np.inf, np.zeros(self.size)
            log_total, law = log_total + np.log(law.sum()), law / law.sum()
        return log_total if k.any() else 0.0, self.embed(law, 0.0)

    def embed(self, values: np.ndarray, killed: float) -> np.ndarray:
        """Values for all states, from values for those that survive."""
        whole = np.full(self.size, killed)
        whole[self.alive] = values
        return whole

    def shaped(self, values: Any) -> Any:
        """A list with one entry for each k, as an array shaped like k."""
        array = np.array(values)
        return array.reshape(self.shape + array.shape[1:])[()]
