"""A variational lower bound on the SCGF."""

import dataclasses

from jaxclone._core.pytrees import Shaped
from jaxclone._core.storage import archive
from jaxclone._core.storage.archive import Settings
from jaxclone.results.table import Columns, Diagnosed


@archive.storable("lower_bound")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LowerBound(Diagnosed):
    """lambda(k) >= value, to within ``stderr``, where it is ``reliable``."""

    k: Shaped
    value: Shaped
    stderr: Shaped
    settings: Settings
    causes: Shaped | None = None

    def title(self) -> str:
        return "Variational lower bound on the SCGF"

    def columns(self) -> Columns:
        return self.labels() | {"value": self.value, "stderr": self.stderr} | self._verdicts()
