"""The results of runs that look at the population on the way."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxclone._core.pytrees import PyTree, Shaped
from jaxclone._core.storage import archive
from jaxclone.results.scgf import Result
from jaxclone.results.statistics.series import across_replicas
from jaxclone.results.table import Columns, Tabular, under_a_free_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: The setting that marks measures which are a run's long-time averages.
LONG_TIME = "long_time_measures"


@archive.storable("measures")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Measures(Tabular):
    """The normalised measures mu_t(f) and the unnormalised nu_t(f), shaped (times, ...).

    Errors come from the spread of the replicas, so they are inf for a single one.

    Attributes:
        log_normalizer: log nu_t(1) for each (replica, time); -inf once a replica is extinct.
        averages: mu_t(f) for each (replica, time); 0 once it is extinct.
    """

    times: np.ndarray
    log_normalizer: np.ndarray
    averages: dict[str, np.ndarray]

    def _mu(self, part: int) -> dict[str, np.ndarray]:
        def survivors(values: np.ndarray, alive: np.ndarray) -> Shaped:
            return across_replicas(values[alive] if alive.any() else values[:1], axis=0)[part]

        alive = np.isfinite(self.log_normalizer).T
        return {
            name: np.array(list(map(survivors, np.swapaxes(values, 0, 1), alive)))
            for name, values in self.averages.items()
        }

    def _nu(self, part: int) -> dict[str, np.ndarray]:
        highest = self.log_normalizer.max(axis=0)
        if np.any(np.abs(highest[np.isfinite(highest)]) > 700):
            raise OverflowError(
                f"nu_t(1) = exp({highest.tolist()}) is beyond float64; use log_normalizer and mu."
            )
        scale = np.exp(np.where(np.isfinite(highest), highest, 0))
        shares = np.exp(self.log_normalizer) / scale
        return {
            name: (across_replicas(values.T * shares.T)[part] * scale).T
            for name, values in self.averages.items()
        }

    @property
    def mu(self) -> dict[str, np.ndarray]:
        """The normalised measures, averaged over the replicas that survive; 0 where none does."""
        return self._mu(0)

    @property
    def mu_stderr(self) -> dict[str, np.ndarray]:
        return self._mu(1)

    @property
    def nu(self) -> dict[str, np.ndarray]:
        """Unbiased for E[f(X_t) exp(integral of V)], with any number of clones."""
        return self._nu(0)

    @property
    def nu_stderr(self) -> dict[str, np.ndarray]:
        return self._nu(1)

    def title(self) -> str:
        return f"Feynman-Kac measures from {len(self.log_normalizer)} replica(s)"

    def columns(self) -> Columns:
        shape, top = self.times.shape, np.nan_to_num(self.log_normalizer.max(axis=0), neginf=0)
        with np.errstate(divide="ignore"):
            pooled = top + np.log(np.mean(np.exp(self.log_normalizer - top), axis=0))
        columns, errors = {"time": self.times, "log_normalizer": pooled}, self.mu_stderr
        nodes = getattr(self, "settings", {}).get("nodes", ())
        for name, values in self.mu.items():
            pair = values, errors[name]
            columns |= under_a_free_name(name, "measure_", columns, shape, *pair, nodes=nodes)
        return columns


@archive.storable("feynman_kac")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FeynmanKac(Measures):
    """Measures at the chosen times, and the principal eigenvalue as ``value`` and ``stderr``.

    Attributes:
        updated: for a ``MarkovChain``, the measures after the potential at that time has acted.
            The result itself holds the prediction measures.
        run: the whole run, with its diagnostics and long-time averages ``final`` and ``bulk``.
    """

    run: Result
    updated: Measures | None = None

    value = property(lambda self: self.run.value)
    stderr = property(lambda self: self.run.stderr)
    reliable = property(lambda self: self.run.reliable)
    causes = property(lambda self: self.run.causes)
    extinct = property(lambda self: self.run.extinct)
    population = property(lambda self: self.run.population)
    weights = property(lambda self: self.run.weights)
    settings = property(lambda self: self.run.settings)

    @property
    def mu_stderr(self) -> dict[str, np.ndarray]:
        if not self.settings.get(LONG_TIME):
            return super().mu_stderr
        return {name: np.asarray(error)[None] for name, error in self.run.final_stderr.items()}

    def _nu(self, part: int) -> dict[str, np.ndarray]:
        if self.settings.get(LONG_TIME):
            raise ValueError("nu has no limit for long times; pass time to feynman_kac, or use mu.")
        return super()._nu(part)

    def title(self) -> str:
        died = f"; {self.extinct.sum()} extinct" * bool(self.extinct.any())
        return f"{super().title()}: eigenvalue {self.value:.6g} +- {self.stderr:.2g}{died}"


@archive.storable("trajectories")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Trajectories(archive.Saved):
    """Paths of the tilted ensemble.

    Attributes:
        states: each leaf is shaped (*k.shape, samples, frames, ...).
        ancestors: (*k.shape, replicas, frames); how many distinct clones at each frame have
            descendants at the end. Samples from one replica coincide where this is 1.
        run: the run that made them.
    """

    times: np.ndarray
    states: PyTree
    ancestors: np.ndarray
    run: Result

    reliable = property(lambda self: self.run.reliable)
    causes = property(lambda self: self.run.causes)

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        from jaxclone import plot

        return plot.trajectory(self, ax, **style)

    def __repr__(self) -> str:
        span = f"{self.times.size} frames from time {self.times[0]:g} to {self.times[-1]:g}"
        return f"Trajectories at k={self.run.k}: {span}"
