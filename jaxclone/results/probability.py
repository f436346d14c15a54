"""Probabilities at a finite time."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxclone._core.pytrees import Shaped
from jaxclone._core.storage import archive
from jaxclone._core.storage.archive import Settings
from jaxclone.results.table import Columns, Diagnosed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@archive.storable("probability")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Probability(Diagnosed):
    """Unbiased estimates in float64, shaped like the levels.

    Attributes:
        value, stderr: value +- 1.96 stderr is a 95% interval. Both are 0 where no path was found.
        log_value, relative_stderr: its logarithm and the error of that, which hold also where
            ``value`` underflows.
        reliable, causes: False where a diagnostic fired, and the names of those that did.
        level: the values of A_T / T that were asked for.
        tilt: the k under which each is typical, or 0 if none was needed or found.
        rate: I(a) at this time, as the Legendre transform of log E[exp(k A_T)] / T. It is 0 on the
            typical side of the mean, and inf where no path was found.
        dt_bias: for a ``Diffusion``, the estimated bias of ``log_value`` from the time step.
        jumps: those simulated, in all.
        settings: the arguments, the sizes of each level's run, the seed and the library versions.
    """

    level: Shaped
    log_value: Shaped
    relative_stderr: Shaped
    causes: Shaped
    tilt: Shaped
    rate: Shaped
    dt_bias: Shaped | None
    jumps: int
    settings: Settings

    @property
    def value(self) -> Shaped:
        return np.exp(self.log_value)

    @property
    def stderr(self) -> Shaped:
        return self.value * np.where(self.value > 0, self.relative_stderr, 0)

    def labels(self) -> Columns:
        return {self.settings["side"]: self.level}

    def title(self) -> str:
        side = ">" if self.settings["side"] == "above" else "<"
        return f"P(A / T {side} level) at T={self.settings['time']:.8g}; {self.jumps:.3g} jumps"

    def columns(self) -> Columns:
        columns = {"value": self.value, "stderr": self.stderr, "log_value": self.log_value}
        columns |= {"log_value_stderr": self.relative_stderr, "tilt": self.tilt, "rate": self.rate}
        stepped = {} if self.dt_bias is None else {"dt_bias": self.dt_bias}
        return self.labels() | columns | stepped | self._verdicts()

    def _shown(self) -> Columns:
        hidden = "rate", "causes"
        shown = {name: values for name, values in self.columns().items() if name not in hidden}
        if self.dt_bias is not None:
            shown["dt_bias"] = [f"{x:.1e}" if x else "0" for x in np.ravel(self.dt_bias)]
        return shown | {"reliable": [f"no: {x}" if x else "yes" for x in np.ravel(self.causes)]}

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the probabilities beside exp(-T I(a)); see ``jaxclone.plot.probability``."""
        from jaxclone import plot

        return plot.probability(self, ax, **style)
