"""The tilted generator, or the tilted transition matrix, of a finite model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csgraph
from scipy.special import logsumexp

from jaxclone._core.pytrees import ArrayLike, PyTree, Shaped
from jaxclone.exact import evolution
from jaxclone.exact.classes import Classes
from jaxclone.exact.generator import EPS, Edges, Generator, Matrix, UncertifiedError, log_sums
from jaxclone.exact.states import explore
from jaxclone.processes.observable import Observed, read_tilts
from jaxclone.processes.process import Process, require_model


class Tilted:
    """Holds the state space once for all k.

    The matrices have only the states that a path can reach alive. A chain's matrix T is held as the
    generator T - 1, which keeps the digits of a small SCGF.
    """

    def __init__(
        self,
        model: Process,
        observable: Observed,
        k: ArrayLike,
        max_states: int,
        start: PyTree = None,
    ):
        self.model = require_model(model)
        observables = model.resolve(observable)
        self.shape, self.tilts = read_tilts(observable, len(observables), k)
        self.discrete = model.timeline.discrete
        self.space = explore(model, observables, max_states, start)
        self.size = len(self.space.h)
        self.survives = np.isfinite(self.space.h).all(axis=1)
        self.alive = self._reached_alive()
        kills = np.isinf(self.space.h).any(axis=0)
        if self.alive.size == 0 or (self.tilts[:, kills] <= 0).any():
            raise ValueError(
                f"the observable's per_time is -inf in {np.sum(~self.survives)} states, with "
                f"k={k!r}; killing needs k > 0 and a start that survives."
            )

    def _reached_alive(self) -> np.ndarray:
        space, outside = self.space, self.size
        sources = np.append(space.sources, np.full(space.starts.size, outside))
        targets = np.append(space.targets, space.starts)
        kept = self.survives[targets]
        graph = Matrix((np.ones(kept.sum()), (sources[kept], targets[kept])), (outside + 1,) * 2)
        return np.sort(csgraph.breadth_first_order(graph, outside, return_predecessors=False)[1:])

    def _edges(self, k: np.ndarray, log_unit: float = 0.0) -> tuple[Edges, np.ndarray, np.ndarray]:
        """The edges out of living states; and k h with its rounding, unless a chain's edges hold
        it.
        """
        space, h = self.space, np.nan_to_num(self.space.h, neginf=0)
        own, own_doubts = h @ k, EPS * k.size * np.abs(h) @ np.abs(k)
        rates, exponents = space.rates, space.g @ k
        doubts = EPS * k.size * np.abs(space.g) @ np.abs(k)
        if self.discrete:
            rates = rates / np.bincount(space.sources, rates)[space.sources]
            exponents = exponents + own[space.sources] - log_unit
            doubts = doubts + own_doubts[space.sources] + EPS * abs(log_unit)
            own, own_doubts = np.zeros((2, self.size))
        edges = Edges(space.sources, space.targets, rates, exponents, doubts)
        edges = edges.take(np.isin(space.sources, self.alive))
        with np.errstate(over="ignore"):
            if not np.isfinite(edges.entries.sum()):
                raise ValueError(
                    f"k={k.squeeze()} makes exp(k g) overflow float64; pass a smaller |k|."
                )
        return edges, own, own_doubts

    def generator(self, k: np.ndarray, log_unit: float = 0.0) -> Generator:
        """A chain's T is divided by exp(log_unit)."""
        whole = Generator.of(*self._edges(k, log_unit))
        whole = whole.without(~self.survives[whole.edges.targets])
        edges = whole.edges.among(self.alive)
        return Generator(
            edges, whole.own[self.alive], whole.own_doubts[self.alive], 0.0 * self.alive
        )

    def solve(self, k: np.ndarray, vectors: bool = False) -> tuple[float, Classes]:
        """The SCGF, and what gives the eigenvectors."""
        classes, log_unit = Classes(self.generator(k), vectors), 0.0
        if not self.discrete:
            return classes.eigenvalue(), classes
        space = self.space
        loops = np.isin(space.sources[space.sources == space.targets], self.alive)
        if classes.lows.size == self.alive.size and not loops.any():
            return -np.inf, classes
        # T - 1 has lost a small eigenvalue of T, so T is scaled until that is near 1.
        while classes.high < -0.5:
            edges = self._edges(k, log_unit)[0]
            largest = log_sums(edges.sources, edges.logs, self.size).max()
            log_unit += min(np.log(max(1 + classes.high, 1e-12)), largest)
            classes = Classes(self.generator(k, log_unit), vectors, negligible=1e-9)
        return log_unit + float(np.log1p(classes.eigenvalue())), classes

    def evolve(self, k: np.ndarray, log_law: np.ndarray, time: Any) -> tuple[float, np.ndarray]:
        """log E[exp(k A_time)] and the tilted law at that time, from the starting law."""
        if self.discrete:
            # The last state's h is not in the sum, so a path may end in a state that kills.
            total, logs = evolution.evolve_chain(self._edges(k)[0], log_law, time)
        else:
            mass = logsumexp(log_law[self.alive])
            total, logs = evolution.evolve(self.generator(k), log_law[self.alive] - mass, time)
            dead = np.exp(np.delete(log_law, self.alive)).sum()
            total, logs = (
                total + (np.log1p(-dead) if dead < 0.5 else mass),
                self.embed(logs, -np.inf),
            )
        if total == -np.inf:
            return total, np.zeros(self.size)
        law = np.exp(logs - logs.max())
        return total if k.any() else 0.0, law / law.sum()

    def for_each(self, function: Callable[[np.ndarray], ArrayLike]) -> list[Any]:
        results = []
        for k in self.tilts:
            try:
                results.append(function(k))
            except UncertifiedError as error:
                raise UncertifiedError(f"At k={k.squeeze()}, {error}.") from None
        return results

    def embed(self, values: np.ndarray, killed: float) -> np.ndarray:
        """Values for all states, from values for those that survive."""
        whole = np.full(self.size, killed)
        whole[self.alive] = values
        return whole

    def shaped(self, values: Any) -> Shaped:
        """A list with one entry for each k, as an array shaped like k."""
        array = np.array(values)
        return array.reshape(self.shape + array.shape[1:])[()]
