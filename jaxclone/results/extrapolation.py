"""The limit of runs with different clones or times."""

import dataclasses

from jaxclone._core.pytrees import Shaped
from jaxclone._core.storage import archive
from jaxclone.results.table import Columns, Diagnosed


@archive.storable("extrapolation")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Extrapolation(Diagnosed):
    """The fit value + per_clone / N + per_time / T. ``misfit`` is chi^2 per degree of freedom."""

    k: Shaped
    value: Shaped
    stderr: Shaped
    per_clone: Shaped
    per_time: Shaped
    misfit: Shaped
    causes: Shaped | None = None

    def title(self) -> str:
        return "SCGF extrapolated in 1 / clones and 1 / time"

    def columns(self) -> Columns:
        fields = {name: value for name, value in vars(self).items() if name not in ("k", "causes")}
        return self.labels() | fields | self._verdicts()
