"""Where a passage ends: in the target, at home, or at a deadline."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks, compensated
from jaxclone._core.pytrees import Array, ArrayLike, Node, PyTree, real, real_dtype
from jaxclone._core.tracing.distances import distance_to_true
from jaxclone._core.tracing.user_functions import as_node, optional_node
from jaxclone.processes.process import Process

#: A time that no passage reaches, and a height beyond all others. Float32 holds it.
NEVER = 1e36


class Goal(Node):
    """A state's *height* is its coordinate. The target is where that is at least ``bar``."""

    _static = ("has_deadline",)

    def __init__(
        self,
        model: Process,
        coordinate: Callable[[PyTree], ArrayLike],
        before: Callable[[PyTree], ArrayLike] | None = None,
        time: float | None = None,
    ):
        self.coordinate = as_node("coordinate", coordinate, "lambda state: number")
        self.home = optional_node("before", before, "lambda state: True or False")
        self.is_spoilt = model.is_spoilt
        self.has_deadline, self.bar = time is not None, real_dtype().type(0)
        self.deadline = compensated.split(NEVER if time is None else model.timeline.read_end(time))
        jax.eval_shape(lambda state: (self.height(state), self.is_home(state)), model.state_shape())

    def at(self, level: float, model: Process) -> "Goal":
        """The goal for a level. A height that equals it but for rounding has reached it."""
        given = jax.eval_shape(
            lambda state: jnp.asarray(self.coordinate(state)), model.state_shape()
        )
        rounds = jnp.issubdtype(given.dtype, jnp.floating)
        rounding = min(2 * float(jnp.finfo(given.dtype).eps) * abs(level), 0.25) if rounds else 0
        return self.replace(bar=real_dtype().type(np.clip(level - rounding, -NEVER, NEVER)))

    def until(self, time: float | None) -> "Goal":
        deadline = compensated.split(NEVER if time is None else time)
        return self.replace(has_deadline=time is not None, deadline=deadline)

    @property
    def time(self) -> float | None:
        """The deadline, on the host."""
        return float(self.deadline.sum(dtype=float)) if self.has_deadline else None

    def height(self, state: PyTree) -> Array:
        height = jnp.clip(checks.one_number("coordinate", self.coordinate(state)), -NEVER, NEVER)
        return (
            height if self.is_spoilt is None else jnp.where(self.is_spoilt(state), np.nan, height)
        )

    def is_home(self, state: PyTree) -> Array:
        if self.home is None:
            return jnp.array(False)
        found = jnp.asarray(self.home(state))
        if found.dtype != bool or found.shape:
            raise ValueError(
                f"before returned {found.dtype}{list(found.shape)}; return one True or False, such "
                "as a comparison. Several are joined by &, |, jnp.all or jnp.any."
            )
        return found

    def distance_home(self, state: PyTree) -> Array | None:
        """A number that falls to 0 at the edge of home, or None if ``before`` does not show one."""
        return None if self.home is None else distance_to_true(self.is_home, state)

    def nearness_home(self, state: PyTree) -> Array:
        """A number that is at least 0 at home, and that is below 0 nearly everywhere else."""
        distance = self.distance_home(state)
        return real(self.is_home(state)) - 1 if distance is None else -distance


def read_end(before: object, time: object) -> None:
    """Raise unless a hitting probability has an end."""
    if before is None and time is None:
        raise ValueError(
            "time=None and before=None set no end to the attempt; pass time=T for the chance of "
            "reaching the level by then, or before=lambda state: ... for that of reaching it first."
        )
