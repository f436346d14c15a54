"""Results that put several runs side by side."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxclone.base import archive
from jaxclone.results.scgf import Result
from jaxclone.results.table import Tabular, components


@archive.storable("comparison")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabular):
    """Each algorithm's ``Result``, by name, and its wall time in ``seconds`` with compilation."""

    results: dict[str, Result]
    seconds: dict[str, float]

    def __getitem__(self, name: str) -> Result:
        return self.results[name]

    def title(self) -> str:
        return "Algorithms compared"

    def columns(self) -> dict[str, Any]:
        def rows(name: str, result: Result) -> dict[str, Any]:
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


@archive.storable("convergence")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Convergence(Tabular):
    """How one replica's estimate errs, shaped (clones, times).

    ``spread`` is its standard deviation, ``bias`` its mean less ``truth``, and ``error`` its
    root-mean-square distance from ``truth``.
    """

    clones: np.ndarray
    times: np.ndarray
    truth: float
    spread: np.ndarray
    bias: np.ndarray
    bias_stderr: np.ndarray
    error: np.ndarray
    settings: dict[str, Any]

    @property
    def orders(self) -> dict[str, float]:
        """Fitted exponents: against N at the longest time, and against T with the most clones."""

        def slope(x: np.ndarray, y: np.ndarray, weights: Any = None) -> float:
            return float(np.polyfit(np.log(x), np.log(np.abs(y) + 1e-300), 1, w=weights)[0])

        orders, certainty = {}, (np.abs(self.bias) + 1e-300) / (self.bias_stderr + 1e-100)
        if self.clones.size > 1:
            orders["spread_vs_clones"] = slope(self.clones, self.spread[:, -1])
            orders["error_vs_clones"] = slope(self.clones, self.error[:, -1])
            orders["bias_vs_clones"] = slope(self.clones, self.bias[:, -1], certainty[:, -1])
        if self.times.size > 1:
            orders["spread_vs_time"] = slope(self.times, self.spread[-1])
            orders["bias_vs_time"] = slope(self.times, self.bias[-1], certainty[-1])
        return orders

    def title(self) -> str:
        orders = ", ".join(f"{name} {order:.2f}" for name, order in self.orders.items())
        return f"Convergence to {self.truth:.8g}; orders: {orders or 'none'}"

    def columns(self) -> dict[str, Any]:
        clones, times = np.meshgrid(self.clones, self.times, indexing="ij")
        names = "spread", "bias", "bias_stderr", "error"
        return {"clones": clones, "time": times} | {name: getattr(self, name) for name in names}

    def plot(self, ax: Any = None, **style: Any) -> Any:
        from jaxclone import plot

        return plot.convergence(self, ax, **style)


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
