"""Tail probabilities of a sum along a Markov chain."""

from collections.abc import Callable

import jax
import numpy as np
from scipy.special import logsumexp

from jaxclone._core import checks, streams
from jaxclone._core.pytrees import Array, ArrayLike, PyTree, real_dtype, take
from jaxclone._core.storage.archive import Settings
from jaxclone._core.streams import Key
from jaxclone._core.tracing.user_functions import as_node
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.states import read_state
from jaxclone.selection.kernel import Selection
from jaxclone.solvers.eigenfunctions import importance
from jaxclone.solvers.eigenfunctions.eigen import read_settings
from jaxclone.solvers.eigenfunctions.eigen_result import log_mean
from jaxclone.solvers.eigenfunctions.operator import Operator
from jaxclone.solvers.eigenfunctions.passes import forward_and_back
from jaxclone.solvers.eigenfunctions.replicas import Replicas, refuse_broken, require_chain
from jaxclone.solvers.eigenfunctions.tail_result import TailProbability


def tail_probability(
    chain: MarkovChain,
    function: Callable[[PyTree], ArrayLike],
    *,
    threshold: float,
    steps: int,
    start: PyTree = None,
    key: Key = 0,
    tail: str = "upper",
    tilt: float | None = None,
    method: str = "twisted",
    clones: int = 1024,
    paths: int | None = None,
    replicas: int = 64,
    selection: Selection | None = None,
    progress: bool | None = None,
    batched: bool | None = None,
) -> TailProbability:
    """P(U(X_1) + ... + U(X_steps) > steps * threshold), without bias.

    Each replica makes the passes of ``eigen`` for G = exp(tilt * U), and draws paths from their
    twisted kernels (Proposition 4 of Whiteley and Kantas). The error is the replicas' spread.

    Args:
        chain: a ``MarkovChain`` with a ``log_density``.
        function: U, a function of one state.
        threshold: their delta.
        steps: how many terms the sum has.
        start: X_0. Default: drawn by the chain's ``init``.
        tail: "upper" for >, or "lower" for <.
        tilt: alpha. Default: the solution of Lambda'(alpha) = threshold, or 0 if that is not rare.
        method: "twisted", or "plain" for plain Monte Carlo, which needs no density.
        clones: in each replica. Keep them well above ``steps``.
        paths: the paths of each replica. Default: 512, or 4,096 for plain Monte Carlo.
        replicas, key, selection, progress, batched: as for ``eigen``.
    """
    plain = checks.choice("method", method, ("twisted", "plain")) == "plain"
    sign = 1 if checks.choice("tail", tail, ("upper", "lower")) == "upper" else -1
    threshold = float(checks.number("threshold", threshold))
    settings = read_settings(
        key, steps=steps, clones=clones, replicas=checks.integer("replicas", replicas, 2)
    )
    if plain and tilt:
        raise ValueError(f"tilt={tilt!r} has no effect with method='plain'; leave one of them out.")
    chain = require_chain(chain, not plain)
    function = as_node("function", function, "lambda state: U")
    if plain:
        chain, tilt = chain.replace(log_density=as_node("", _no_density, "")), 0.0
    runs = Replicas(chain, function, function, selection, progress, batched)
    if start is not None:
        start = read_state("start", runs.template, start)
    runs.require_room(settings["clones"], settings["steps"], 1)
    if tilt is None:
        pilot = streams.child_seed(key, 2**32 - 1)
        tilt = _find_tilt(runs, sign, threshold, settings["steps"], start, pilot)
    tilt = float(checks.number("tilt", tilt))
    paths = checks.integer("paths", (512 if tilt else 4096) if paths is None else paths, 1)
    sizes = {"clones": settings["clones"], "steps": settings["steps"], "paths": paths}
    sampler = importance.conditional if tilt else importance.plain
    drawn = take(runs.run(sampler, np.array([tilt]), settings["replicas"], key, start, **sizes), 0)
    runs.check_ranges(drawn.first_path, 2)
    settings |= {"threshold": threshold, "tail": tail, "method": method, "paths": paths}
    return _estimate(drawn, sign, tilt, settings)


def _no_density(source: PyTree, target: PyTree) -> float:
    return 0.0


def _estimate(
    drawn: importance.Paths, sign: int, tilt: float, settings: Settings
) -> TailProbability:
    sums, log_weights = (np.sum(pairs, axis=1, dtype=np.float64) for pairs in drawn[:2])
    sound = np.all(log_weights < np.inf)
    log_lambda = np.where(np.isfinite(sums).all(), drawn.log_lambda, np.nan)
    refuse_broken("function", log_lambda, np.asarray(drawn.own_density), sound)
    # A sum that equals the threshold but for rounding has not passed it.
    rounding = settings["steps"] * np.finfo(real_dtype()).eps * float(drawn.largest.max())
    passed = sign * (sums - settings["steps"] * settings["threshold"]) > rounding
    terms = np.where(passed, log_weights, -np.inf)
    with np.errstate(divide="ignore"):
        replicas = logsumexp(terms, axis=1) - np.log(settings["paths"])
    log_value, relative = (float(part) for part in log_mean(replicas[:, None]))
    hits = int(np.isfinite(terms).sum())
    if not hits:
        relative = np.inf
        need = "method='twisted'" if settings["method"] == "plain" else "another tilt"
        problem = (
            "no path passed the threshold, so the estimate is 0; either it cannot be reached, or "
            f"it needs {need}"
        )
    else:
        problem = f"a few paths carry the estimate (+-{relative:.0%}); use more clones and paths"
    effective = np.exp(2 * logsumexp(terms) - logsumexp(2 * terms)) if hits else 0
    reliable = bool(hits and relative < 0.3 and effective >= 10)
    if not reliable:
        checks.warn(f"Unreliable result: {problem}.", checks.ReliabilityWarning)
    return TailProbability(log_value, relative, tilt, hits, replicas, reliable, settings)


def _slope(
    operator: Operator, tilt: Array, seed: Array, start: PyTree, *, clones: int, steps: int
) -> PyTree:
    """Lambda'(tilt) as eta(h U), over the later times, and the spread of U."""
    made = forward_and_back(operator, tilt, seed, start, clones=clones, steps=steps)
    values = jax.vmap(operator.values)(made.states)[1:]
    means = jax.numpy.sum(jax.nn.softmax(made.log_h[1:], axis=1) * values, axis=1)
    middle = means[steps // 4 : steps - steps // 4]
    return middle.mean(), values.std(), made.log_lambda, made.own_density


def _find_tilt(
    runs: Replicas, sign: int, threshold: float, steps: int, start: PyTree, key: Key
) -> float:
    """Bracket and bisect. All trials use the same random numbers, so their slopes are smooth."""
    sizes = {"clones": 512, "steps": min(steps, 100)}

    def trial(size: float) -> tuple[float, float]:
        slope, spread, log_lambda, own = runs.run(
            _slope, np.array([sign * size]), 4, key, start, quietly=True, **sizes
        )
        refuse_broken("function", log_lambda, own, np.isfinite(slope))
        return sign * (float(slope.mean()) - threshold), float(spread.mean())

    below, spread = trial(0.0)
    if below >= 0:
        return 0.0
    # If U never varied, no clone saw the rare states, and only the threshold sets a scale.
    low, high = 0.0, 0.25 / (spread or -below or 1)
    for _ in range(12):
        above = trial(high)[0]
        if above >= 0:
            break
        if above - below <= 1e-4 * -above and high * spread > 8:
            return sign * high  # The slope has levelled off short of the threshold.
        low, below, high = high, above, 2 * high
    else:
        return sign * low
    for _ in range(4):
        middle = (low + high) / 2
        if (gap := trial(middle)[0]) < 0:
            low, below = middle, gap
        else:
            high, above = middle, gap
    return sign * (low + (high - low) * below / (below - above))
