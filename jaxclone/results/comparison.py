"""Several algorithms, side by side."""

import dataclasses

import numpy as np

from jaxclone._core.storage import archive
from jaxclone.results.scgf import Result
from jaxclone.results.table import Columns, Tabular


@archive.storable("comparison")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabular):
    """Each algorithm's ``Result``, by name, and its wall time in ``seconds`` with compilation."""

    results: dict[str, Result]
    seconds: dict[str, float]

    def __getitem__(self, name: str) -> Result:
        return self.results[name]

    @property
    def reliable(self) -> bool:
        """Whether every algorithm's result is, at every k."""
        return all(np.all(result.reliable) for result in self.results.values())

    def title(self) -> str:
        return "Algorithms compared"

    def columns(self) -> Columns:
        def rows(name: str, result: Result) -> Columns:
            size = np.size(result.value)
            return {
                "algorithm": np.full(size, name),
                **result.labels(),
                **{field: getattr(result, field) for field in ("value", "stderr", "reliable")},
                "selections": result.selections.mean(axis=-1),
                "seconds": np.full(size, round(self.seconds[name], 2)),
            }

        parts = [rows(*item) for item in self.results.items()]
        return {name: np.concatenate([np.ravel(part[name]) for part in parts]) for name in parts[0]}
