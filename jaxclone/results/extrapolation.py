"""The limit of runs with different clones or times."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxclone.base import archive
from jaxclone.results.scgf import Result
from jaxclone.results.table import Tabular, components


@archive.storable("extrapolation")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Extrapolation(Tabular):
    """The fit value + per_clone / N + per_time / T. ``misfit`` is chi^2 per degree of freedom."""

    k: Any
    value: Any
    stderr: Any
    per_clone: Any
    per_time: Any
    misfit: Any

    def title(self) -> str:
        return "SCGF extrapolated in 1 / clones and 1 / time"

    def columns(self) -> dict[str, Any]:
        fields = {name: value for name, value in vars(self).items() if name != "k"}
        return components("k", self.k, np.shape(self.value)) | fields


def extrapolate(results: Sequence[Result]) -> Extrapolation:
    """Fit independent runs at the same k, with different clones or times, to their limit.

    Only what differs between the runs is fitted. If they scatter more than their errors allow,
    ``stderr`` is widened to match.
    """
    if (
        not isinstance(results, Sequence)
        or not results
        or not all(isinstance(r, Result) for r in results)
    ):
        raise TypeError(f"results={results!r} is not allowed; pass a list of results of scgf.")
    if not all(np.array_equal(r.k, results[0].k) and np.isfinite(r.stderr).all() for r in results):
        raise ValueError(
            "results differ in k or have no finite error; pass whole runs at the same k."
        )
    shape = np.shape(results[0].value)

    def column(values: Any) -> np.ndarray:
        return np.array([np.broadcast_to(value, shape).ravel() for value in values], float).T

    clones = column(r.settings["clones"] for r in results)
    times = column(np.subtract(r.settings["time"], r.settings["burn_in"]) for r in results)
    values, errors = column(r.value for r in results), column(r.stderr for r in results)
    fits = []
    for n, t, value, error in zip(clones, times, values, errors, strict=True):
        used = np.array([True, np.ptp(n) > 0, np.ptp(t) > 0])
        design = np.stack([np.ones_like(n), n.min() / n, t.min() / t], axis=1)[:, used]
        if used.sum() < 2 or np.linalg.matrix_rank(design) < used.sum():
            raise ValueError(
                f"results have clones={n.tolist()} and measured times {t.tolist()}, which cannot "
                "separate the terms; vary one of them, or each on its own."
            )
        weights = 1 / np.maximum(error, max(1e-6 * error.max(), 1e-100))
        inverse, terms = np.linalg.pinv(design * weights[:, None]), np.zeros(3)
        terms[used] = inverse @ (value * weights)
        spare = len(n) - used.sum()
        misfit = np.sum(((design @ terms[used] - value) * weights) ** 2) / spare if spare else 0.0
        stderr = np.linalg.norm(inverse[0]) * np.sqrt(max(misfit, 1)) * error.any()
        fits.append((terms[0], stderr, terms[1] * n.min(), terms[2] * t.min(), misfit))
    return Extrapolation(
        results[0].k, *(np.reshape(part, shape)[()] for part in np.transpose(fits))
    )
