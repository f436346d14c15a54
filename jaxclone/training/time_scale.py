"""A model's own time scale, for the functions that choose their own times."""

from typing import Any, NamedTuple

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


class TimeScale(NamedTuple):
    """Of the untilted model, in its starting states."""

    jump_time: float
    events: float  # how many are possible

    @staticmethod
    def of(model: Process) -> "TimeScale":
        if isinstance(model, MarkovChain):
            return TimeScale(1, 0)
        found = Jitted(model).call(_rates).astype(np.float64)
        usable = found[(found > 0) & np.isfinite(found)]
        rate = usable.sum() / len(found) if usable.size else 1.0
        return TimeScale(1 / rate, usable.size / len(found))

    @property
    def mixing_jumps(self) -> float:
        """Enough for each event to happen a few times."""
        return max(60, 4 * self.events)
