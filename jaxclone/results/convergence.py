"""How the error falls with the clones and the time."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxclone._core.storage import archive
from jaxclone._core.storage.archive import Settings
from jaxclone.results.table import Columns, Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    settings: Settings

    @property
    def reliable(self) -> np.ndarray:
        """False where a replica died out. The other faults of a run are what is being measured."""
        return np.isfinite(self.error)

    @property
    def orders(self) -> dict[str, float]:
        """Fitted exponents: against N at the longest time, and against T with the most clones.

        Sizes at which a replica died out are left out. An exponent is NaN if that leaves one.
        """

        def slope(x: np.ndarray, y: np.ndarray, weights: Any = 1.0) -> float:
            kept = np.isfinite(y * weights)
            if kept.sum() < 2:
                return float("nan")
            x, y, weights = x[kept], y[kept], np.broadcast_to(weights, y.shape)[kept]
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

    def columns(self) -> Columns:
        clones, times = np.meshgrid(self.clones, self.times, indexing="ij")
        names = "spread", "bias", "bias_stderr", "error"
        return {"clones": clones, "time": times} | {name: getattr(self, name) for name in names}

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        from jaxclone import plot

        return plot.convergence(self, ax, **style)
