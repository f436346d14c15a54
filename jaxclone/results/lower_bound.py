"""A variational lower bound on the SCGF."""

import dataclasses
from typing import Any

from jaxclone._core.storage import archive
from jaxclone.results.table import Diagnosed


@archive.storable("lower_bound")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LowerBound(Diagnosed):
    """lambda(k) >= value, to within ``stderr``, where it is ``reliable``."""

    k: Any
    value: Any
    stderr: Any
    settings: dict[str, Any]
    causes: Any = None

    def title(self) -> str:
        return "Variational lower bound on the SCGF"

    def columns(self) -> dict[str, Any]:
        return self.labels() | {"value": self.value, "stderr": self.stderr} | self._verdicts()
