"""A principal eigenvalue with its eigenmeasure, eigenfunction and twisted kernel."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import ArrayLike, PyTree, Shaped, take
from jaxclone._core.storage import archive
from jaxclone._core.storage.archive import Settings
from jaxclone._core.streams import Key
from jaxclone._core.tracing.jitted import Jitted
from jaxclone._core.tracing.user_functions import as_node, explained
from jaxclone.processes.chain import MarkovChain
from jaxclone.results.statistics.series import estimate
from jaxclone.results.table import Columns, Diagnosed
from jaxclone.solvers.eigenfunctions.finished_passes import FinishedPasses
from jaxclone.solvers.eigenfunctions.operator import Operator

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LONGEST_WINDOW = 100


def log_mean(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of the mean of exp(logs) over (..., replicas, times), and its standard error."""
    top = np.nan_to_num(logs.max(axis=(-2, -1)), neginf=0)
    mean, stderr, _ = estimate(np.exp(logs - top[..., None, None]))
    with np.errstate(divide="ignore"):
        return top + np.log(mean), stderr / np.where(mean > 0, mean, 1)


def safe_exp(logs: Any, name: str) -> Shaped:
    if np.any(np.abs(np.nan_to_num(logs, neginf=0)) > 700):
        raise OverflowError(f"{name} is beyond the range of float64; use log_{name}.")
    return np.exp(logs)


@archive.storable("eigen")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EigenPair(Diagnosed):
    """Estimates for Q(x, dy) = G(x) M(x, dy). Every array has the axes of ``tilts`` first.

    Attributes:
        log_eigenvalue, stderr: log lambda, and its standard error.
        tilts: the multiples of log G.
        reliable, causes: False where a diagnostic fired, and the names of those that did.
    """

    tilts: Any
    log_eigenvalue: Shaped
    stderr: Shaped
    particles: FinishedPasses  # the papers' word for clones, which files keep
    settings: Settings
    causes: Shaped | None = None

    @property
    def eigenvalue(self) -> Shaped:
        return safe_exp(self.log_eigenvalue, "eigenvalue")

    @property
    def eigenmeasure(self) -> PyTree:
        """Equally weighted states that stand for eta: (*tilts.shape, replicas * clones, ...)."""
        states = take(self.particles.states, np.s_[:, :, 1])
        return jax.tree.map(lambda x: x.reshape(*np.shape(self.tilts), -1, *x.shape[3:]), states)

    def _window(self, window: int | None) -> int:
        horizon = self.settings["horizon"]
        default = min(max(horizon // 2, 1), _LONGEST_WINDOW)
        return checks.integer("window", default if window is None else window, 1, horizon)

    def log_eigenfunction_with_error(
        self, states: PyTree, window: int | None = None
    ) -> list[Shaped]:
        """``log_eigenfunction`` and its standard error."""
        shape, sources = self.particles.read_states("states", states)
        logs = self.particles.evaluate(sources, slice(1, 1 + self._window(window)))
        return [
            x.reshape(np.shape(self.tilts) + shape)[()] for x in log_mean(np.moveaxis(logs, -1, 1))
        ]

    def log_eigenfunction(self, states: PyTree, window: int | None = None) -> Shaped:
        """log h at any states, with eta(h) = 1.

        h is averaged over the replicas and over ``window`` times from n on, as in section 5.2 of
        Whiteley and Kantas. Default: half the horizon, and at most 100. 1 gives their h_{n,2n}.
        """
        return self.log_eigenfunction_with_error(states, window)[0]

    def eigenfunction(self, states: PyTree, window: int | None = None) -> Shaped:
        return safe_exp(self.log_eigenfunction(states, window), "eigenfunction")

    def eigenfunction_stderr(self, states: PyTree, window: int | None = None) -> Shaped:
        """The error from the replicas and the window; inf if there is only one of each."""
        log_h, relative = self.log_eigenfunction_with_error(states, window)
        return safe_exp(log_h, "eigenfunction") * relative

    def average(
        self, function: Callable[[PyTree], ArrayLike], twisted: bool = False
    ) -> tuple[Shaped, Shaped]:
        """The average eta(f) with its error; or eta(h f), that in the twisted chain's
        steady state."""
        times = np.s_[:, :, 1 : 1 + self._window(None)]
        log_h = self.particles.log_h[times]
        states = jax.tree.map(
            lambda x: x.reshape(-1, *x.shape[4:]), take(self.particles.states, times)
        )
        with explained():
            values = jax.vmap(function)(jax.tree.map(jax.numpy.asarray, states))
        values = np.asarray(values, np.float64)
        weights = np.exp(log_h.astype(np.float64)) if twisted else np.ones(log_h.shape)
        series = np.mean(
            values.reshape(log_h.size, -1).T.reshape(-1, *log_h.shape) * weights, axis=-1
        )
        mean, stderr, _ = estimate(series)
        shape = np.shape(self.tilts) + values.shape[1:]
        return mean.T.reshape(shape)[()], stderr.T.reshape(shape)[()]

    def sample(self, start: PyTree, steps: int, paths: int = 1, key: Key = 0) -> PyTree:
        """Paths of the twisted chain from ``start``: (*tilts.shape, paths, 1 + steps, ...).

        Steps use the kernels P_(n,2n), P_(n+1,2n), ... of half the horizon, and then repeat them.
        """
        times = np.arange(checks.integer("steps", steps, 1)) % max(self.settings["horizon"] // 2, 1)
        drawn = self.particles.sample(start, times, paths, key)
        return jax.tree.map(lambda x: x.reshape(np.shape(self.tilts) + x.shape[1:]), drawn)

    def attach(
        self, chain: MarkovChain, log_potential: Callable[[PyTree], ArrayLike]
    ) -> "EigenPair":
        """A loaded result with its functions put back."""
        operator = Operator(chain, as_node("log_potential", log_potential, "lambda state: log G"))
        passes = dataclasses.replace(self.particles, operator=Jitted(operator.frozen()))
        return dataclasses.replace(self, particles=passes)

    def title(self) -> str:
        shown = (f"{name}={self.settings[name]}" for name in ("clones", "horizon", "replicas"))
        return f"log of the principal eigenvalue: {', '.join(shown)}"

    def columns(self) -> Columns:
        estimates = {"tilt": self.tilts, "value": self.log_eigenvalue, "stderr": self.stderr}
        return estimates | self._verdicts()

    def plot(self, states: ArrayLike, ax: "Axes | None" = None, **style: Any) -> "Axes":
        from jaxclone import plot

        return plot.eigenfunction(self, states, ax, **style)
