"""Plots. Each takes an optional matplotlib ``ax`` and returns the axes that it drew on."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxclone._core import checks
from jaxclone.results.convergence import Convergence
from jaxclone.results.feynman_kac import Trajectories
from jaxclone.results.passage import FirstPassageTime, Passage
from jaxclone.results.probability import Probability
from jaxclone.results.rate_function import RateFunction
from jaxclone.results.scgf import Result
from jaxclone.selection import intensities as _intensities

if TYPE_CHECKING:
    from matplotlib.axes import Axes


__all__ = [
    "convergence",
    "eigenfunction",
    "intensities",
    "passage",
    "probability",
    "rate_function",
    "scgf",
    "series",
    "trajectory",
    "value_function",
]


Style = dict[str, Any]

_POINTS: Style = {"fmt": "o", "markersize": 4, "capsize": 2}
_IMAGE: Style = {"cmap": "Greys", "aspect": "auto", "origin": "lower", "interpolation": "nearest"}


def _axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _legend(ax: "Axes") -> "Axes":
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _once(ax: "Axes", label: str) -> str | None:
    return None if label in ax.get_legend_handles_labels()[1] else label


def _phases(ax: "Axes", result: Result) -> None:
    """The transitions and the lower phases of one model, in the colour of its points."""
    colour, found = ax.containers[-1][0].get_color(), result.transitions()
    for k in found.k[found.reliable]:
        ax.axvline(k, color=colour, linestyle=":", linewidth=1, label=_once(ax, "transition"))
    if result.rival is not None and (known := np.isfinite(result.rival["value"])).any():
        hollow = {"color": colour, "fillstyle": "none", "label": _once(ax, "lower phase")}
        ax.plot(result.k[known], result.rival["value"][known], "o", markersize=4, **hollow)


def _points(
    ax: "Axes",
    x: np.ndarray,
    y: np.ndarray,
    stderr: np.ndarray,
    reliable: np.ndarray,
    style: Style,
) -> None:
    """95% error bars, with a cross on each unreliable point."""
    ax.errorbar(x, y, 1.96 * stderr, **_POINTS | style)
    if not np.all(reliable):
        label = _once(ax, "unreliable")
        ax.plot(x[~reliable], y[~reliable], "x", color="crimson", markersize=10, label=label)


def _names(result: Result, skip: str = "") -> list[str]:
    columns = {name: np.ravel(x) for name, x in result.labels().items() if name != skip}
    cell = lambda value: f"{value:g}" if isinstance(value, float) else str(value)  # noqa: E731
    rows = range(np.size(result.value))
    return [", ".join(f"{name} = {cell(x[row])}" for name, x in columns.items()) for row in rows]


def scgf(result: Result, ax: "Axes | None" = None, *, exact: Any = None, **style: Any) -> "Axes":
    """The SCGF against k, a curve for each point of a sweep. A dotted line marks a transition.

    ``exact`` adds a line: values at the result's k, a pair (k, values), or a function of k.
    """
    if np.shape(result.k) != np.shape(result.value):
        raise ValueError(
            "result has a vector k, which is no single axis; plot result.value yourself."
        )
    ax = _axes(ax, "$k$", r"$\lambda(k)$")
    k, value, stderr, reliable = map(
        np.ravel, (result.k, result.value, result.stderr, result.reliable)
    )
    names = np.array(_names(result, skip="k"))
    for name in dict.fromkeys(names):
        for beyond in k[(names == name) & (value == np.inf)]:
            ax.axvline(beyond, color="0.8", linewidth=1, label=_once(ax, "infinite"))
        if not (own := (names == name) & (value != np.inf)).any():
            continue
        _points(ax, k[own], value[own], stderr[own], reliable[own], {"label": name or None} | style)
        chosen = own.reshape(np.shape(result.k))
        _phases(ax, result.map_points(lambda x, chosen=chosen: x[chosen], axes=None))
    if callable(exact):
        fine = np.linspace(k.min(), k.max(), 100)
        exact = fine, exact(fine)
    if exact is not None:
        x, y = map(np.ravel, exact if isinstance(exact, tuple) else (k, exact))
        ax.plot(np.sort(x), y[np.argsort(x)], color="black", linewidth=1, label="exact", zorder=1)
    return _legend(ax)


def rate_function(rate: RateFunction, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """I(a), from a result or its ``rate_function()``. Coexistence is shaded, and its I dashed."""
    rate = rate.rate_function() if hasattr(rate, "rate_function") else rate
    if rate.a.ndim > 1:
        raise ValueError("rate has a vector a, which is no single axis; plot rate.value yourself.")
    ax = _axes(ax, "$a$", "$I(a)$")
    _points(ax, rate.a, rate.value, rate.stderr, rate.reliable, style)
    colour, label = ax.containers[-1][0].get_color(), "convex hull only"
    for left, hull in enumerate(rate.hull[:-1]):
        a = np.linspace(rate.a[left], rate.a[left + 1], 20)
        ax.plot(a, rate(a), "--" if hull else "-", c=colour, lw=1, label=label if hull else None)
        label = "" if hull else label
    for low, high in rate.coexistence:
        ax.axvspan(low, high, color=colour, alpha=0.1, linewidth=0, label=_once(ax, "coexistence"))
    return _legend(ax)


def passage(
    result: Passage, ax: "Axes | None" = None, *, exact: Any = None, **style: Any
) -> "Axes":
    """Hitting probabilities or mean first-passage times against their levels.

    ``exact`` is a function from an array of levels to the true values, which are drawn as a line.
    """
    shown = np.flatnonzero(np.isfinite(np.ravel(result.log_value)))
    if not shown.size:
        raise ValueError(
            "result has no value to plot on a log scale; pass a level that is reached."
        )
    order = shown[np.argsort(np.ravel(result.level)[shown])]
    levels, values, errors, reliable = (
        np.ravel(x)[order] for x in (result.level, result.value, result.stderr, result.reliable)
    )
    is_time = isinstance(result, FirstPassageTime)
    ax = _axes(ax, "level", "mean first-passage time" if is_time else "hitting probability")
    ax.set_yscale("log")
    _points(ax, levels, values, errors, reliable, {"label": "splitting"} | style)
    if exact is not None:
        ax.plot(levels, exact(levels), "k-", linewidth=1, label="exact", zorder=1)
    return _legend(ax)


def probability(
    tail: Probability, ax: "Axes | None" = None, *, rate: Any = None, **style: Any
) -> "Axes":
    """Probabilities against their levels, beside exp(-T I(a)).

    ``rate`` gives I: a result of ``scgf``, its ``rate_function()``, or any function of a. By
    default it is ``tail.rate``. If a probability is too small for a float, the axis shows log10.
    """
    found = np.ravel(tail.log_value) > -np.inf
    if not found.any():
        raise ValueError("tail has no probability above 0 to plot; pass a level that is reached.")
    order = np.flatnonzero(found)[np.argsort(np.ravel(tail.level)[found])]
    a, logs, errors, reliable, rates = (
        np.ravel(x)[order]
        for x in (tail.level, tail.log_value, tail.relative_stderr, tail.reliable, tail.rate)
    )
    fine, side = a, ">" if tail.settings["side"] == "above" else "<"
    if rate is not None:
        rate = rate.rate_function() if hasattr(rate, "rate_function") else rate
        fine = np.linspace(a[0], a[-1], 200)
        fine = np.unique(np.clip(fine, rate.a.min(), rate.a.max()) if hasattr(rate, "a") else fine)
        rates = np.asarray(rate(fine))
    estimates, name = -tail.settings["time"] * rates, f"P(A_T / T {side} a)"
    if min(logs.min(), estimates.min()) > -690:
        ax = _axes(ax, "$a$", f"${name}$")
        logs, errors, estimates = np.exp(logs), np.exp(logs) * errors, np.exp(estimates)
        ax.set_yscale("log")
    else:
        ax = _axes(ax, "$a$", rf"$\log_{{10}} {name}$")
        logs, errors, estimates = (each / np.log(10) for each in (logs, errors, estimates))
    _points(ax, a, logs, errors, reliable, {"label": "probability"} | style)
    line = "k-" if fine.size > 1 else "k_"
    ax.plot(fine, estimates, line, linewidth=1, label=r"$\exp(-T I(a))$", zorder=1)
    return _legend(ax)


def series(result: Result, ax: "Axes | None" = None, *, replica: int = 0, **style: Any) -> "Axes":
    """The growth rate against time for each k, with the burn-in shaded."""
    ax = _axes(ax, "time", "growth rate")
    rates = result.series[..., replica, :]
    times = np.broadcast_to(result.times, rates.shape).reshape(-1, rates.shape[-1])
    for name, x, y in zip(_names(result), times, rates.reshape(times.shape), strict=True):
        ax.plot(x, y, **Style(linewidth=1, label=name) | style)
    ax.axvspan(0, float(np.min(result.settings["burn_in"])), color="0.9", zorder=0)
    return _legend(ax)


def convergence(
    study: Convergence, ax: "Axes | None" = None, *, against: str | None = None, **style: Any
) -> "Axes":
    """Spread and |bias| against "clones" or "time", beside the slopes -1/2 and -1."""
    default = "clones" if study.clones.size > 1 else "time"
    by_clones = checks.choice("against", against or default, ("clones", "time")) == "clones"
    x, cut = (study.clones, np.s_[:, -1]) if by_clones else (study.times, np.s_[-1])
    ax = _axes(ax, "clones $N$" if by_clones else "time $T$", "error of one run")
    spread, bias = study.spread[cut], np.abs(study.bias[cut])
    ax.plot(x, spread, "o", label="spread", **style)
    ax.errorbar(x, bias, study.bias_stderr[cut], fmt="s", capsize=2, label="|bias|", **style)
    ax.plot(x, spread[0] * (x / x[0]) ** -0.5, "-", color="0.5", linewidth=1, label="slope $-1/2$")
    ax.plot(x, bias[0] * x[0] / x, "--", color="0.5", linewidth=1, label="slope $-1$")
    ax.set(xscale="log", yscale="log")
    return _legend(ax)


def intensities(
    potentials: Any, ax: "Axes | None" = None, *, levels: Any = None, **style: Any
) -> "Axes":
    """S1 against the level c, with S2 and S3, for one population's potentials."""
    potentials = checks.finite_array("potentials", potentials).squeeze()
    if potentials.ndim != 1:
        raise ValueError(f"potentials has shape {potentials.shape}; pass those of one population.")
    if levels is None:
        levels = potentials.mean() + np.linspace(-3, 3, 121) * (potentials.std() or 1)
    ax, found = _axes(ax, "level $c$", "selection intensity"), _intensities(potentials, levels)
    ax.plot(levels, found.S1, label="$S^1$, kill and clone", **style)
    ax.axhline(float(found.S2), color="C1", linestyle="--", label="$S^2$, pairwise")
    ax.axhline(float(found.S3), color="C2", linestyle=":", label="$S^3$, residual")
    ax.set_ylim(bottom=0)
    return _legend(ax)


def trajectory(
    paths: Trajectories, ax: "Axes | None" = None, *, index: Any = 0, **style: Any
) -> "Axes":
    """Draw one path, picked by ``index`` over (*k.shape, samples), in space and time or
    as a line."""
    shape = np.shape(paths.run.value)
    leaves = jax.tree.leaves(paths.states)
    counts = leaves[0].shape[: len(shape) + 1]
    index = index if isinstance(index, tuple) else np.unravel_index(index, counts)
    path = np.hstack([leaf[index].reshape(paths.times.size, -1) for leaf in leaves])
    if path.shape[1] <= 3:
        ax = _axes(ax, "time", "state")
        ax.step(paths.times, path, where="post", **style)
        return ax
    ax = _axes(ax, "site", "time")
    extent = -0.5, path.shape[1] - 0.5, paths.times[0], paths.times[-1]
    ax.imshow(path, extent=extent, **_IMAGE | style)
    return ax


def _curve(
    ax: "Axes",
    states: Any,
    along: int,
    value: np.ndarray,
    stderr: np.ndarray,
    style: Style,
) -> None:
    x = np.reshape(states, (len(states), -1))[:, along]
    (line,) = ax.plot(x, value, **style)
    if np.isfinite(stderr).all():
        band = value - 1.96 * stderr, value + 1.96 * stderr
        ax.fill_between(x, *band, color=line.get_color(), alpha=0.25, linewidth=0)


def eigenfunction(
    pair: Any, states: Any, ax: "Axes | None" = None, *, along: int = 0, **style: Any
) -> "Axes":
    """Draw log h for each tilt against component ``along`` of the states, with a 95% band."""
    ax = _axes(ax, "$x$", r"$\log h(x)$")
    values, errors = (
        np.reshape(part, (-1, len(states))) for part in pair.log_eigenfunction_with_error(states)
    )
    for tilt, value, stderr in zip(np.ravel(pair.tilts), values, errors, strict=True):
        label = f"tilt {tilt:g}" if np.ndim(pair.tilts) else None
        _curve(ax, states, along, value, stderr, {"label": label} | style)
    return _legend(ax)


def value_function(
    solution: Any,
    states: Any,
    ax: "Axes | None" = None,
    *,
    steps: Any = (0,),
    along: int = 0,
    **style: Any,
) -> "Axes":
    """The value function at each of ``steps``, against component ``along``, with a 95% band."""
    ax = _axes(ax, "$x$", "$V(x)$")
    for step in np.ravel(steps):
        label = None if solution.settings["average"] else f"step {step}"
        value, stderr = solution.value_with_error(states, step)
        _curve(ax, states, along, value, stderr, {"label": label} | style)
    return _legend(ax)
