"""Optimal control with a Kullback-Leibler cost, after Whiteley and Kantas."""

from collections.abc import Callable

import numpy as np

from jaxclone._core.pytrees import ArrayLike, PyTree
from jaxclone._core.storage.archive import Settings
from jaxclone._core.streams import Key
from jaxclone.processes.chain import MarkovChain
from jaxclone.results.statistics import flags
from jaxclone.results.statistics.series import across_replicas
from jaxclone.selection.kernel import Selection
from jaxclone.solvers.eigenfunctions.control_result import Control, reward
from jaxclone.solvers.eigenfunctions.eigen import read_settings, solve
from jaxclone.solvers.eigenfunctions.replicas import Replicas, require_chain


def control(
    chain: MarkovChain,
    cost: Callable[[PyTree], ArrayLike],
    *,
    horizon: int,
    terminal_cost: Callable[[PyTree], ArrayLike] | None = None,
    average: bool = False,
    clones: int = 500,
    replicas: int = 16,
    key: Key = 0,
    selection: Selection | None = None,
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
    settings = read_settings(key, clones=clones, horizon=horizon, replicas=replicas)
    settings["average"] = bool(average)
    rewards = reward("cost", cost), reward("terminal_cost", terminal_cost)
    runs = Replicas(require_chain(chain), *rewards, selection, progress, batched)
    if average:
        pair = solve(runs, "cost", np.array(1.0), key, settings)
        solution = Control(-pair.log_eigenvalue, pair.stderr, pair.particles, settings, pair.causes)
    else:
        solution = _over_the_horizon(runs, key, settings)
    flags.warn({}, solution.causes, flags.HORIZON_ADVICE)
    return solution


def _over_the_horizon(runs: Replicas, key: Key, settings: Settings) -> Control:
    sizes = {"clones": settings["clones"], "steps": settings["horizon"]}
    passes = runs.passes("cost", np.ones(1), settings["replicas"], key, sizes)
    values = -passes.log_h[0, :, 0] - passes.log_lambda[0].sum(axis=-1, dtype=np.float64)[:, None]
    if np.isinf(values).any():
        cost, stderr, causes = (np.asarray(x)[()] for x in (np.inf, 0.0, "extinct"))
        return Control(cost, stderr, passes, settings, causes)
    cost, stderr = across_replicas(values.mean(axis=-1))
    # It is exp(-cost) that is unbiased, so the cost is high by half its variance.
    biased = values.mean(axis=-1).var() / 2 > stderr
    causes = flags.causes({"quiet": passes.quiet(), "bias": biased})[0]
    return Control(cost, stderr, passes, settings, causes)
