"""The result of a cloning run."""

import dataclasses
import json
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import numpy as np
import numpy.typing as npt

from jaxclone._core.pytrees import PyTree, Shaped
from jaxclone._core.storage import archive, writing
from jaxclone._core.storage.archive import Settings
from jaxclone.results.rate_function import RateFunction, legendre
from jaxclone.results.statistics import flags
from jaxclone.results.table import Columns, Diagnosed, components, under_a_free_name
from jaxclone.results.transitions import Transitions, locate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: What a dataset holds beside the columns.
_BY_REPLICA = "log_normalizer", "replica_values", "replica_stderr", "selections", "extinct"
_OF_SERIES = "series", "replica", "window_end"


@archive.storable("scgf")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Diagnosed):
    """Estimates in float64, shaped like k, or like the axes of a sweep.

    Attributes:
        value, stderr: the SCGF, averaged over replicas. value +- 1.96 stderr is a 95% interval.
        bias: the estimated finite-population bias; ``value - bias`` corrects for it.
        dt_bias, dt_bias_stderr: for a ``Diffusion``, the estimated bias of its time step; inf if
            even twice the step blows up. Otherwise None.
        reliable, causes: False where a diagnostic fired, and the names of those that did.
        floor: the highest lower bound on the SCGF that was found, or -inf. Where the cause is
            ``trapped``, it is the better value.
        rival: with ``tolerance``, the "value", "stderr" and "mean" of a second phase with a lower
            SCGF. The value is -inf where none was found.
        mean, variance: lambda'(k) and lambda''(k), measured along ancestral lines. With several
            observables they have one and two more axes.
        final, bulk: the average of each ``measure`` at the end of a long tilted path, and far from
            both its ends.
        log_normalizer: (..., replicas). Its exp is unbiased for E[exp(k A_time)].
        replica_values, replica_stderr: each replica's own estimate.
        times, series: the growth rate, (..., replicas, windows), in the windows ending at these
            times. It includes the burn-in.
        correlation_time: that of the series.
        jumps: the real jumps simulated, in all; for a ``Diffusion``, the time steps.
        selections: (..., replicas); how many times a clone was overwritten.
        extinct: (..., replicas); where every clone was killed. The value there is -inf.
        cloning_factor: with ``Cloning``, the same run as estimated from the cloning factor.
        population, weights, potentials: the final clones, (..., replicas, clones), if kept.
        axes: the labels of a sweep's axes.
        settings: the arguments, the seed and the library versions.
    """

    k: Shaped
    value: Shaped
    stderr: Shaped
    bias: Shaped
    causes: Shaped
    mean: Shaped
    mean_stderr: Shaped
    variance: Shaped
    variance_stderr: Shaped
    final: dict[str, Shaped]
    final_stderr: dict[str, Shaped]
    bulk: dict[str, Shaped]
    bulk_stderr: dict[str, Shaped]
    log_normalizer: np.ndarray
    replica_values: np.ndarray
    replica_stderr: np.ndarray
    times: np.ndarray
    series: np.ndarray
    correlation_time: Shaped
    jumps: int
    selections: np.ndarray
    extinct: np.ndarray
    settings: Settings
    cloning_factor: "Result | None" = None
    population: PyTree = None
    weights: Shaped | None = None
    potentials: Shaped | None = None
    axes: dict[str, np.ndarray] | None = None
    floor: Shaped | None = None
    rival: dict[str, Shaped] | None = None
    dt_bias: Shaped | None = None
    dt_bias_stderr: Shaped | None = None

    _added: ClassVar = {
        **dict.fromkeys(("floor", "rival"), (4, None)),
        **dict.fromkeys(("dt_bias", "dt_bias_stderr"), (5, None)),
    }

    @property
    def _ceiling(self) -> np.ndarray:
        collapsed = flags.has(self.causes, "collapse")
        ceiling = flags.ceiling(self.value, self.bias, self.stderr, collapsed)
        return ceiling if self.dt_bias is None else ceiling + 2 * np.abs(self.dt_bias)

    @property
    def _floor(self) -> np.ndarray:
        """A result from an old file has none."""
        return np.full(np.shape(self.value), -np.inf) if self.floor is None else self.floor

    def _with_evidence(self, floor: np.ndarray, **verdicts: np.ndarray) -> "Result":
        """The result, judged against further lower bounds and given further causes.

        All are flat.
        """
        floor = np.maximum(self._floor, floor.reshape(np.shape(self.value)))[()]
        trapped = self._ceiling < floor
        causes = flags.with_more(self.causes, verdicts | {"trapped": trapped})
        factor = self.cloning_factor and self.cloning_factor._with_evidence(
            np.ravel(floor), **verdicts
        )
        return dataclasses.replace(self, floor=floor, causes=causes, cloning_factor=factor)

    def _with_causes(self, **verdicts: npt.ArrayLike) -> "Result":
        return dataclasses.replace(self, causes=flags.with_more(self.causes, verdicts))

    def _warn(self) -> None:
        budgets = self.settings.get("budget_needed")
        flags.warn(self.labels(), self.causes, floor=self.floor, budgets=budgets)

    def _require_one_model(self) -> None:
        if any(np.size(values) > 1 for name, values in (self.axes or {}).items() if name != "k"):
            raise ValueError(
                f"this sweep runs over {list(self.axes or ())}, and a rate function or a "
                "transition needs one model; take result.sel(name=value) first."
            )

    def _where_finite(self) -> "Result":
        """The result without the points at which the SCGF is infinite."""
        finite = np.asarray(self.value) != np.inf
        if not finite.any():
            raise ValueError(f"The SCGF is infinite at k={self.k}; pass a smaller |k|.")
        return self if finite.all() else self.map_points(lambda x: x[finite], axes=None)

    def rate_function(self) -> RateFunction:
        """The Legendre transform, at the slopes that were sampled."""
        self._require_one_model()
        return legendre(self._where_finite())

    def transitions(self) -> Transitions:
        """The first-order transitions between the sampled k: one row for each jump in the slope."""
        self._require_one_model()
        return locate(self._where_finite())

    def sel(self, /, **labels: Any) -> "Result":
        """The part of a sweep at one value of some of its axes."""
        axes, index = dict(self.axes or {}), list[slice | int]()
        for name, values in (self.axes or {}).items():
            if name not in labels:
                index.append(slice(None))
                continue
            label, numeric = labels.pop(name), axes.pop(name).dtype.kind == "f"
            equal = np.isclose(values, label, 1e-6, 1e-12) if numeric else values == label
            matches = np.flatnonzero(np.reshape(equal, (len(values), -1)).all(axis=1))
            if not matches.size:
                raise ValueError(f"{name}={label!r} was not swept; pass one of {values.tolist()}.")
            index.append(int(matches[0]))
        if labels:
            raise ValueError(f"{labels} names no axis; the axes are {list(self.axes or ())}.")
        return self.map_points(lambda values: values[tuple(index)], axes=axes)

    def map_points(self, function: Any, *others: "Result", **fields: Any) -> "Result":
        """A copy with a function applied to every array that has the points' axes first."""
        shared = ["jumps", "settings", "axes", "cloning_factor"]
        shared += ["times"] * (self.times.ndim == 1)
        trees = [
            {name: value for name, value in vars(result).items() if name not in shared}
            for result in (self, *others)
        ]
        fields |= jax.tree.map(function, *trees)
        if self.cloning_factor is not None:
            factors: Any = [other.cloning_factor for other in others]
            extra = {name: fields[name] for name in shared if name in fields}
            fields["cloning_factor"] = self.cloning_factor.map_points(function, *factors, **extra)
        return dataclasses.replace(self, **fields)

    def _parameters(self) -> dict[str, dict[str, Any]]:
        """The columns of each swept parameter. One whose name is taken gets ``parameter_``."""
        shape, axes, found = np.shape(self.value), self.axes or {}, {}
        taken = {*self._estimates(), *components("k", self.k, shape), *_BY_REPLICA, *_OF_SERIES}
        for axis, (name, values) in enumerate(axes.items()):
            if name != "k":
                values, others = values[np.indices(shape)[axis]], axes.keys() - {name}
                found[name] = under_a_free_name(name, "parameter_", taken | others, shape, values)
                taken |= found[name].keys()
        return found

    def labels(self) -> Columns:
        columns = {name: x for own in self._parameters().values() for name, x in own.items()}
        return columns | components("k", self.k, np.shape(self.value))

    def _estimates(self) -> Columns:
        columns: Columns = {"value": self.value, "stderr": self.stderr, "bias": self.bias}
        if self.dt_bias is not None and self.dt_bias_stderr is not None:
            columns |= {"dt_bias": self.dt_bias, "dt_bias_stderr": self.dt_bias_stderr}
        extras = {
            "mean": (self.mean, self.mean_stderr),
            "variance": (self.variance, self.variance_stderr),
        }
        for name in self.final:
            extras[f"final_{name}"] = self.final[name], self.final_stderr[name]
            extras[f"bulk_{name}"] = self.bulk[name], self.bulk_stderr[name]
        shape = np.shape(self.value)
        for name, pair in extras.items():
            nodes = () if name in ("mean", "variance") else self.settings.get("nodes", ())
            columns |= under_a_free_name(name, "measure_", columns, shape, *pair, nodes=nodes)
        return columns | self._verdicts()

    def columns(self) -> Columns:
        return self.labels() | self._estimates()

    def _shown(self) -> Columns:
        bias = [f"{bias + 0.0:.1e}" if bias else "0" for bias in np.ravel(self.bias)]
        verdicts = [f"no: {names}" if names else "yes" for names in np.ravel(self.causes)]
        estimates: Columns = {"value": self.value, "stderr": self.stderr, "bias": bias}
        if self.dt_bias is not None:
            estimates["dt_bias"] = [f"{x:.1e}" if x else "0" for x in np.ravel(self.dt_bias)]
        estimates["reliable"] = verdicts
        trapped = np.ravel(flags.has(self.causes, "trapped")).tolist()
        if self.floor is not None and any(trapped):
            floors = zip(np.ravel(self.floor), trapped, strict=True)
            estimates["at least"] = [f"{floor:.6g}" * shown for floor, shown in floors]
        return self.labels() | estimates

    def title(self) -> str:
        shown = ("clones", "time", "burn_in", "replicas")
        ranges = {name: np.unique(self.settings[name]) for name in shown}
        parts = [
            f"{name}={values[0]:.8g}" + f" to {values[-1]:.8g}" * (values.size > 1)
            for name, values in ranges.items()
        ]
        return f"SCGF by cloning: {', '.join(parts)}; {self.jumps:.3g} jumps"

    def to_xarray(self) -> Any:
        """An ``xarray.Dataset``. It needs the extra ``jaxclone[xarray]``."""
        try:
            import xarray
        except ImportError as error:
            raise ImportError(
                "to_xarray needs xarray; pip install xarray 'h5netcdf[h5py]'."
            ) from error
        shape = np.shape(self.value)
        plain = {"k": np.asarray(self.k)} if len(shape) == 1 else {}
        renamed = {name: next(iter(columns)) for name, columns in self._parameters().items()}
        axes = {
            renamed[name] if name in renamed and values.ndim == 1 else name: values
            for name, values in (plain if self.axes is None else self.axes).items()
        }
        dims = tuple(axes) or tuple(f"axis_{axis}" for axis in range(len(shape)))
        coords = {name: values for name, values in axes.items() if values.ndim == 1}
        data = {name: (dims, values) for name, values in self.columns().items() if name not in dims}
        for name in _BY_REPLICA:
            data[name] = ((*dims, "replica"), getattr(self, name))
        if self.floor is not None and "floor" not in (*data, *dims):
            data["floor"] = dims, self.floor
        if self.times.ndim == 1:
            data["series"] = (*dims, "replica", "window_end"), self.series
            coords["window_end"] = self.times
        settings = json.dumps(self.settings, default=lambda array: array.tolist())
        return xarray.Dataset(data, coords, {"jumps": self.jumps, "settings": settings})

    def to_netcdf(self, path: writing.Path) -> None:
        dataset = self.to_xarray()
        if jax.process_index() == 0:
            with writing.replacing(path) as file:
                file.write(dataset.to_netcdf(engine="h5netcdf"))

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """The SCGF with its error bars; see ``jaxclone.plot.scgf``."""
        from jaxclone import plot

        return plot.scgf(self, ax, **style)


def merge(
    parts: list[Result], places: list[np.ndarray], shape: tuple[int, ...], **fields: Any
) -> Result:
    """One result from several with a single axis, whose points go to the given flat places."""
    order = np.argsort(np.concatenate(places))

    def join(*arrays: np.ndarray) -> Shaped:
        if len({array.shape[1:] for array in arrays}) > 1:
            raise ValueError(
                "measure gives another shape for each model; return one shape for all."
            )
        return np.concatenate(arrays)[order].reshape(shape + arrays[0].shape[1:])[()]

    fields = {"jumps": sum(part.jumps for part in parts)} | fields
    return parts[0].map_points(join, *parts[1:], **fields)
