"""A guide's factor on the weights of clones that are held on the host.

It takes one small program, whatever the number of clones.
"""

import jax
import numpy as np
from scipy.special import logsumexp

from jaxclone._core.batching import joined, padded_batches
from jaxclone._core.devices import on_the_host
from jaxclone._core.pytrees import Array, real_dtype
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.simulate.problem import Problem

_NUMBERS_IN_A_PROGRAM, _MOST_IN_A_PROGRAM = 2**16, 256


def _log_r(_: None, problem: Problem, states: Array) -> Array:
    return jax.vmap(problem.log_r())(states)


def log_r(jitted: Jitted, problem: Problem, states: np.ndarray) -> np.ndarray:
    group = int(np.clip(_NUMBERS_IN_A_PROGRAM // states[0].size, 1, _MOST_IN_A_PROGRAM))
    # What does not matter here must not make the program differ.
    problem, groups = (
        Problem(problem.model, (), None, problem.guide),
        padded_batches(len(states), group),
    )
    with on_the_host():
        return joined((jitted.call(_log_r, problem, states[rows]) for rows in groups), len(states))


@np.errstate(all="ignore")
def reweighed(weights: np.ndarray, log_factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What ``population.reweigh`` gives for each row."""
    logs = np.where(weights > 0, np.log(weights, dtype=float) + log_factors, -np.inf)
    after, before = logsumexp(logs, axis=1), np.log(weights.sum(axis=1, dtype=float))
    new = np.where(np.isfinite(after)[:, None], np.exp(logs - after[:, None]), 0)
    return (new * weights.shape[1]).astype(real_dtype()), (after - before).astype(real_dtype())
