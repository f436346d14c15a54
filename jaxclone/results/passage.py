"""Hitting probabilities and mean first-passage times."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxclone._core.pytrees import PyTree, Shaped
from jaxclone._core.storage import archive
from jaxclone._core.storage.archive import Settings
from jaxclone.results.table import Columns, Diagnosed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@archive.storable("path")
@dataclasses.dataclass(frozen=True, eq=False)
class Path:
    """A path that reaches the target. Each array has a first axis over its ``times``."""

    times: np.ndarray
    coordinate: np.ndarray
    states: PyTree


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Passage(Diagnosed):
    """Estimates in float64, shaped like the levels.

    Attributes:
        value, stderr: value +- 1.96 stderr is a 95% interval.
        log_value, relative_stderr: its logarithm, and the error of that.
        reliable, causes: False where a diagnostic fired, and the names of those that did.
        level: the values of the coordinate that were asked for.
        dt_bias: for a ``Diffusion``, the estimated bias of ``log_value`` from the time step.
        paths: those that were asked for, to the highest level that was reached. Each has
            ``times``, ``coordinate`` and ``states``.
        jumps: those simulated, in all.
        settings: the arguments, the sizes of each level's run, the seed and the library versions.
    """

    level: Shaped
    log_value: Shaped
    relative_stderr: Shaped
    causes: Shaped
    dt_bias: Shaped | None
    paths: list[Path]
    jumps: int
    settings: Settings

    @property
    def value(self) -> Shaped:
        return np.exp(self.log_value)

    @property
    def stderr(self) -> Shaped:
        return _error_of(self.value, self.relative_stderr)

    def labels(self) -> Columns:
        return {"level": self.level}

    def _own_columns(self) -> Columns:
        return {"log_value": self.log_value, "log_value_stderr": self.relative_stderr}

    def columns(self) -> Columns:
        columns = {"value": self.value, "stderr": self.stderr, **self._own_columns()}
        stepped = {} if self.dt_bias is None else {"dt_bias": self.dt_bias}
        return self.labels() | columns | stepped | self._verdicts()

    def _shown(self) -> Columns:
        shown = {name: values for name, values in self.columns().items() if name != "causes"}
        if self.dt_bias is not None:
            shown["dt_bias"] = [f"{x:.1e}" if x else "0" for x in np.ravel(self.dt_bias)]
        return shown | {"reliable": [f"no: {x}" if x else "yes" for x in np.ravel(self.causes)]}

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the values against their levels; see ``jaxclone.plot.passage``."""
        from jaxclone import plot

        return plot.passage(self, ax, **style)


def _error_of(value: Shaped, relative: Shaped) -> Shaped:
    """It is 0 for a value of 0 or infinity."""
    is_usual = (value != 0) & ~np.isinf(value)
    return (np.where(is_usual, value, 0) * np.where(is_usual, relative, 0))[()]


@archive.storable("hitting_probability")
class HittingProbability(Passage):
    __doc__ = Passage.__doc__

    def title(self) -> str:
        time, has_home = self.settings["time"], self.settings["before"]
        ends = [f"by T={time:.8g}"] if time is not None else []
        ends += ["before home"] * has_home
        return f"P(the level is reached {' and '.join(ends)}); {self.jumps:.3g} jumps"


@archive.storable("first_passage_time")
class FirstPassageTime(Passage):
    __doc__ = Passage.__doc__

    @property
    def rate(self) -> Shaped:
        """The inverse of the mean time."""
        return np.exp(-self.log_value)

    @property
    def rate_stderr(self) -> Shaped:
        return _error_of(self.rate, self.relative_stderr)

    def _own_columns(self) -> Columns:
        return {"rate": self.rate, "rate_stderr": self.rate_stderr}

    def title(self) -> str:
        return f"Mean time until the level is reached; {self.jumps:.3g} jumps"
