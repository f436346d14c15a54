"""A variational lower bound on the SCGF."""

import dataclasses
from typing import Any

import numpy as np

from jaxclone.base import archive
from jaxclone.results.table import Tabular, components


@archive.storable("lower_bound")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LowerBound(Tabular):
    """lambda(k) >= value, to within ``stderr``."""

    k: Any
    value: Any
    stderr: Any
    settings: dict[str, Any]

    def title(self) -> str:
        return "Variational lower bound on the SCGF"

    def columns(self) -> dict[str, Any]:
        return components("k", self.k, np.shape(self.value)) | {
            "value": self.value,
            "stderr": self.stderr,
        }
