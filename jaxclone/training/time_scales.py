"""A model's own time scale, for drivers that choose their times."""

import math
from typing import Any

import jax
import numpy as np

from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.process import Process
from jaxclone.tracing.jitted import Jitted


def _rates(model: Any) -> jax.Array:
    def of(key: jax.Array) -> jax.Array:
        state = model.start(key)
        return model.moves(state)[1] if model.has_moves else model.exit_rate(state)[None]

    return jax.vmap(of)(jax.random.split(jax.random.key(0), 16))


def _starting_rates(model: Process) -> tuple[float, float]:
    """The mean exit rate of the starting states, and their mean number of possible events."""
    found = Jitted(model).call(_rates).astype(np.float64)
    usable = found[(found > 0) & np.isfinite(found)]
    return (usable.sum() / len(found), usable.size / len(found)) if usable.size else (1.0, 0.0)


def jump_scale(model: Process, jumps: float, each_event: float) -> tuple[float, float]:
    """``jumps``, or enough for ``each_event`` of every event; and the time that one takes."""
    if isinstance(model, MarkovChain):
        return jumps, 1
    rate, events = _starting_rates(model)
    return max(jumps, each_event * events), 1 / rate


def time_scale(model: Process, jumps: float, each_event: float) -> float:
    """The time for ``jumps`` untilted jumps, or for each event to fire ``each_event`` times."""
    return math.prod(jump_scale(model, jumps, each_event))
