"""The solution of a Kullback-Leibler control problem."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Formula, PyTree, Shaped, real, take
from jaxclone._core.storage import archive
from jaxclone._core.storage.archive import Settings
from jaxclone._core.streams import Key
from jaxclone._core.tracing.jitted import Jitted
from jaxclone._core.tracing.user_functions import GivenFunction, as_node
from jaxclone.processes.chain import MarkovChain
from jaxclone.results.table import Columns, Diagnosed
from jaxclone.solvers.eigenfunctions.eigen_result import EigenPair, log_mean
from jaxclone.solvers.eigenfunctions.finished_passes import FinishedPasses, refuse_nan
from jaxclone.solvers.eigenfunctions.operator import Operator

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def reward(name: str, cost: GivenFunction | None) -> Formula | None:
    """The logarithm of the potential G that a cost stands for."""
    if cost is None:
        return None
    return Formula(_negated, cost=as_node(name, cost, "lambda state: cost"))


def _negated(state: PyTree, *, cost: GivenFunction) -> Array:
    return -real(cost(state))


def _terminal_values(operator: Operator, sources: PyTree) -> Array:
    return operator.values(sources, "terminal")


@archive.storable("control")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Control(Diagnosed):
    """The optimal ``cost`` with its ``stderr``: in all from the chain's start, or for each step."""

    cost: Shaped
    stderr: Shaped
    particles: FinishedPasses  # the papers' word for clones, which files keep
    settings: Settings
    causes: Shaped | None = None

    @property
    def _pair(self) -> EigenPair:
        return EigenPair(np.float64(1), -self.cost, self.stderr, self.particles, self.settings)

    def value_with_error(
        self, states: PyTree, step: int = 0, window: int | None = None
    ) -> tuple[Shaped, Shaped]:
        """``value_function`` and its standard error."""
        if self.settings["average"]:
            log_h, stderr = self._pair.log_eigenfunction_with_error(states, window)
            return -log_h, stderr
        horizon, passes = self.settings["horizon"], self.particles
        step = checks.integer("step", step, 0, horizon)
        shape, sources = passes.read_states("states", states)
        if step == horizon:
            log_h = np.asarray(passes.attached().call(_terminal_values, sources), np.float64)
            refuse_nan(log_h, sources)
            return -log_h.reshape(shape)[()], np.zeros(shape)[()]
        # Each replica scales h by its own eigenvalues; undone, exp(-V) averages over replicas.
        scale = passes.log_lambda[0, :, step:].sum(axis=-1, dtype=np.float64)
        logs = passes.evaluate(sources, slice(step, step + 1))[0] + scale[:, None, None]
        log_h, stderr = log_mean(np.moveaxis(logs, -1, 0))
        return -log_h.reshape(shape)[()], stderr.reshape(shape)[()]

    def value_function(self, states: PyTree, step: int = 0, window: int | None = None) -> Shaped:
        """The least expected cost from ``step`` to the horizon, at any states.

        At average cost it is the relative value -log h, averaged over ``window`` as in ``eigen``.
        """
        return self.value_with_error(states, step, window)[0]

    def simulate(
        self, start: PyTree = None, paths: int = 1, steps: int | None = None, key: Key = 0
    ) -> PyTree:
        """Optimally controlled paths, shaped (paths, 1 + steps, ...).

        By default they start as the chain does, and last for the horizon. Each state is one of
        the clones, so a start far from all of them is served poorly.
        """
        horizon = self.settings["horizon"]
        steps = horizon if steps is None else steps
        if self.settings["average"]:
            return self._pair.sample(start, steps, paths, key)
        times = np.arange(checks.integer("steps", steps, 1, horizon))
        return take(self.particles.sample(start, times, paths, key), 0)

    def attach(
        self,
        chain: MarkovChain,
        cost: Callable[[PyTree], ArrayLike],
        terminal_cost: GivenFunction | None = None,
    ) -> "Control":
        """A loaded result with its functions put back."""
        operator = Operator(chain, reward("cost", cost), reward("terminal_cost", terminal_cost))
        passes = dataclasses.replace(self.particles, operator=Jitted(operator.frozen()))
        return dataclasses.replace(self, particles=passes)

    def title(self) -> str:
        horizon = self.settings["horizon"]
        return "Optimal cost " + (
            "for each step" if self.settings["average"] else f"over {horizon} steps"
        )

    def columns(self) -> Columns:
        return {"cost": self.cost, "cost_stderr": self.stderr} | self._verdicts()

    def plot(self, states: ArrayLike, ax: "Axes | None" = None, **style: Any) -> "Axes":
        from jaxclone import plot

        return plot.value_function(self, states, ax, **style)
