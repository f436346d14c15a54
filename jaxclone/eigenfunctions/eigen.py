"""Principal eigenfunctions and optimal control, after Whiteley and Kantas."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxclone.base import checks, streams
from jaxclone.base.pytrees import PyTree, real_dtype
from jaxclone.eigenfunctions.control_result import Control, reward
from jaxclone.eigenfunctions.eigen_result import EigenPair
from jaxclone.eigenfunctions.finished_passes import FinishedPasses
from jaxclone.eigenfunctions.replicas import Replicas, require_chain
from jaxclone.processes.chain import MarkovChain
from jaxclone.statistics import diagnostics
from jaxclone.statistics.series import across_replicas, estimate
from jaxclone.storage import archive
from jaxclone.tracing.user_functions import as_node


def read_settings(key: Any, **sizes: Any) -> dict[str, Any]:
    checked = {
        name: checks.integer(name, size, 2 if name == "clones" else 1)
        for name, size in sizes.items()
    }
    seed = np.asarray(streams.seed_of(key)).tolist()
    return checked | {
        "seed": seed,
        "precision": real_dtype().name,
        "libraries": archive.library_versions(),
    }


def solve(
    systems: Replicas,
    name: str,
    tilts: np.ndarray,
    key: Any,
    settings: dict[str, Any],
    start: PyTree = None,
) -> EigenPair:
    horizon = settings["horizon"]
    # The twisted kernel P_(n,2n) needs the backward pass to reach time n - 1.
    sizes = {"clones": settings["clones"], "discard": horizon - 1, "steps": horizon + 1}
    particles = systems.particles(name, tilts.ravel(), settings["replicas"], key, start, **sizes)
    series = particles.log_lambda[..., horizon - horizon // 2 :].astype(np.float64)
    value, stderr, variance = estimate(series)
    causes = diagnostics.causes(_examine(particles, series, stderr, variance))
    value, stderr, causes = (part.reshape(tilts.shape)[()] for part in (value, stderr, causes))
    return EigenPair(tilts[()], value, stderr, particles, settings, causes)


def _examine(
    particles: FinishedPasses, series: np.ndarray, stderr: np.ndarray, variance: np.ndarray
) -> dict[str, np.ndarray]:
    """The forward pass is judged by its eigenvalues, and the backward one by the spread of h."""
    bias = np.where(np.isfinite(variance), series.shape[-1] * variance / 2, 0)
    verdicts = diagnostics.examine(series, bias, stderr, np.zeros(len(series)))
    verdicts["periodic"] = diagnostics.oscillation(series) > 0
    rounding = 30 * np.finfo(real_dtype()).eps * (1 + np.abs(series).max(axis=(1, 2)))
    verdicts = {name: v & (series.std(axis=(1, 2)) > rounding) for name, v in verdicts.items()}
    spread = particles.roughness()
    spread = spread[..., : max(spread.shape[-1] // 2, 2)]
    settled, later = (part.mean(axis=(1, 2)) for part in np.array_split(spread, 2, axis=-1))
    growing = np.abs(settled - later) > 0.05 * settled + rounding
    verdicts["drift"] |= growing & diagnostics.drifts(spread, 2)
    return verdicts | {"quiet": particles.quiet()}


def eigen(
    chain: MarkovChain,
    log_potential: Callable[[PyTree], Any],
    *,
    clones: int = 500,
    horizon: int = 50,
    key: Any = 0,
    tilts: Any = 1.0,
    replicas: int = 1,
    selection: Any = None,
    progress: bool | None = None,
    batched: bool | None = None,
) -> EigenPair:
    """The principal eigenvalue and eigenfunction of Q(x, dy) = G(x) M(x, dy).

    This is Algorithm 1 of Whiteley and Kantas (2017). It takes N^2 time a step, and N memory.

    Args:
        chain: a ``MarkovChain`` with a ``log_density``.
        log_potential: ``log_potential(state)`` is log G.
        clones: N.
        horizon: their n: 2 n steps forward, and n back. It must be well above the mixing time.
        tilts: a number or an array; G is exp(tilt * log_potential) for each.
        selection: default ``Systematic()``. The paper has ``Multinomial()``, which is noisier.
        key, replicas, progress, batched: as for ``scgf``.

    Example:
        >>> import jax.numpy as jnp, jaxclone as jc
        >>> chain = jc.models.truncated_ar1(c=2.0)
        >>> pair = jc.eigen(chain, lambda x: 6 * jnp.clip(x, -1, 1), clones=500, horizon=50)
        >>> round(float(pair.log_eigenvalue), 1)
        5.0
    """
    settings = read_settings(key, clones=clones, horizon=horizon, replicas=replicas)
    potential = as_node("log_potential", log_potential, "lambda state: log G")
    systems = Replicas(require_chain(chain), potential, None, selection, progress, batched)
    pair = solve(systems, "log_potential", checks.finite_array("tilts", tilts), key, settings)
    diagnostics.warn({"tilt": pair.tilts}, pair.causes, diagnostics.HORIZON_ADVICE)
    return pair


def control(
    chain: MarkovChain,
    cost: Callable[[PyTree], Any],
    *,
    horizon: int,
    terminal_cost: Callable[[PyTree], Any] | None = None,
    average: bool = False,
    clones: int = 500,
    replicas: int = 16,
    key: Any = 0,
    selection: Any = None,
    progress: bool | None = None,
    batched: bool | None = None,
) -> Control:
    """Steer a chain, paying ``cost(state)`` and the Kullback-Leibler divergence at each step.

    The divergence is that of the chosen transition from the chain's own. For a Gaussian step of
    variance s^2 that is shifted by u, it is u^2 / (2 s^2).

    Args:
        chain: the uncontrolled ``MarkovChain``, with a ``log_density``.
        cost: paid at the steps 0, ..., horizon - 1.
        horizon: the number of steps; with ``average``, the n of ``eigen``.
        terminal_cost: paid for the last state.
        average: minimise the long-run cost for each step instead.
        clones, replicas, key, selection, progress, batched: as for ``eigen``.
    """
    if average and terminal_cost is not None:
        raise ValueError("terminal_cost has no effect with average=True; leave one of them out.")
    settings = read_settings(key, clones=clones, horizon=horizon, replicas=replicas) | {
        "average": bool(average)
    }
    rewards = reward("cost", cost), reward("terminal_cost", terminal_cost)
    systems = Replicas(require_chain(chain), *rewards, selection, progress, batched)
    if average:
        pair = solve(systems, "cost", np.array(1.0), key, settings)
        solution = Control(-pair.log_eigenvalue, pair.stderr, pair.particles, settings, pair.causes)
    else:
        solution = _over_the_horizon(systems, key, settings)
    diagnostics.warn({}, solution.causes, diagnostics.HORIZON_ADVICE)
    return solution


def _over_the_horizon(systems: Replicas, key: Any, settings: dict[str, Any]) -> Control:
    sizes = {"clones": settings["clones"], "discard": 0, "steps": settings["horizon"]}
    particles = systems.particles("cost", np.ones(1), settings["replicas"], key, None, **sizes)
    values = (
        -particles.log_h[0, :, 0] - particles.log_lambda[0].sum(axis=-1, dtype=np.float64)[:, None]
    )
    if np.isinf(values).any():
        return Control(np.inf, 0.0, particles, settings, "extinct")
    cost, stderr = across_replicas(values.mean(axis=-1))
    # It is exp(-cost) that is unbiased, so the cost is high by half its variance.
    biased = values.mean(axis=-1).var() / 2 > stderr
    causes = diagnostics.causes({"quiet": particles.quiet(), "bias": biased})[0]
    return Control(cost, stderr, particles, settings, causes)
