"""A model's own time scale, for drivers that choose their times."""

import jax
import numpy as np

from jaxclone.dynamics.problem import Problem
from jaxclone.processes.chain import MarkovChain


def time_scale(problem: Problem, jumps: float, sweeps: float) -> float:
    """The time for ``jumps`` untilted jumps, or for each event to fire ``sweeps`` times."""
    if isinstance(problem.model, MarkovChain):
        return jumps
    model = problem.model

    def rates(key: jax.Array) -> jax.Array:
        state = model.start(key)
        return model.moves(state)[1] if model.has_moves else model.exit_rate(state)[None]  # type: ignore[attr-defined]

    found = np.asarray(
        jax.jit(jax.vmap(rates))(jax.random.split(jax.random.key(0), 16)), np.float64
    )
    usable = found[(found > 0) & np.isfinite(found)]
    if not usable.size:
        return jumps
    return max(jumps * len(found) / usable.sum(), sweeps / usable.mean())
