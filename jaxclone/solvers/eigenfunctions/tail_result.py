"""An estimate of a tail probability."""

import dataclasses

import numpy as np

from jaxclone._core.storage import archive
from jaxclone._core.storage.archive import Settings
from jaxclone.results.table import Columns, Tabular


@archive.storable("tail")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TailProbability(Tabular):
    """An unbiased estimate, in float64.

    Attributes:
        log_value: its logarithm, which holds also where ``value`` underflows; -inf with no hit.
        relative_stderr: ``stderr / value``, and the error of ``log_value``; inf with no hit.
        tilt: the alpha that was used; 0 for plain Monte Carlo.
        hits: how many paths passed the threshold.
        replica_log_values: each replica's own estimate.
        reliable: False with no hit, or if a few replicas or paths carry the whole estimate.
    """

    log_value: float
    relative_stderr: float
    tilt: float
    hits: int
    replica_log_values: np.ndarray
    reliable: bool
    settings: Settings

    @property
    def value(self) -> float:
        return float(np.exp(self.log_value))

    @property
    def stderr(self) -> float:
        return self.value * self.relative_stderr if self.value > 0 else 0.0

    def title(self) -> str:
        side = ">" if self.settings["tail"] == "upper" else "<"
        return f"P(mean over {self.settings['steps']} steps {side} {self.settings['threshold']:g})"

    def columns(self) -> Columns:
        return {
            "value": self.value,
            "stderr": self.stderr,
            "log_value": self.log_value,
            "log_value_stderr": self.relative_stderr,
            **{name: getattr(self, name) for name in ("tilt", "hits", "reliable")},
        }
