"""The limit of runs with different clones or times."""

import dataclasses
from typing import Any

from jaxclone._core.storage import archive
from jaxclone.results.table import Diagnosed


@archive.storable("extrapolation")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Extrapolation(Diagnosed):
    """The fit value + per_clone / N + per_time / T. ``misfit`` is chi^2 per degree of freedom."""

    k: Any
    value: Any
    stderr: Any
    per_clone: Any
    per_time: Any
    misfit: Any
    causes: Any = None

    def title(self) -> str:
        return "SCGF extrapolated in 1 / clones and 1 / time"

    def columns(self) -> dict[str, Any]:
        fields = {name: value for name, value in vars(self).items() if name not in ("k", "causes")}
        return self.labels() | fields | self._verdicts()
