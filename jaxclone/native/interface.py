"""What all the native loops give back, and the dynamics that runs one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxclone.base.pytrees import Array, real_dtype
from jaxclone.dynamics.general import General
from jaxclone.dynamics.problem import Problem
from jaxclone.dynamics.protocol import Dynamics, Lanes, poison_negative
from jaxclone.native.clocks import Tally
from jaxclone.native.compiler import bridge
from jaxclone.native.compiler.numbers import WIDTH
from jaxclone.native.coverage import Coverage


def tilted(rates: Array, exponent: Any) -> tuple[Array, Array]:
    """The rates times exp(exponent), and their excess over the original ones."""
    rates = poison_negative(rates)
    higher, excess = rates * jnp.exp(exponent), rates * jnp.expm1(exponent)
    return jnp.where(rates == 0, 0, higher), jnp.where(rates == 0, 0, excess)


class Outcome(NamedTuple):
    """Clones after a loop. One that met a number which is not finite has time left."""

    clones: Array
    sums: Array  # (``Tally.sums``, clones), of which the first is the time left
    jumps: Array

    def stuck(self, limit: Array) -> Array:
        return (self.sums[0] > 0) & (self.jumps < limit)


class Made(NamedTuple):
    """The buffers of a loop in lanes: an ``Outcome``, whose clones change in place, and room."""

    clones: Any
    sums: Any
    jumps: Any
    scratch: Any

    @staticmethod
    def run(loop: Any, given: Any, clones: Array, scratch: Any, tasks: int, counts: Any) -> Outcome:
        sums = jax.ShapeDtypeStruct((counts.tally.sums, len(clones)), real_dtype())
        made = Made(clones, sums, jax.ShapeDtypeStruct((len(clones),), jnp.int32), scratch)
        return Outcome(*bridge.call(loop, given, made, tasks, counts)[:3])


class NativeDynamics(Dynamics):
    """Clones are rows, so that selection copies each in one piece."""

    clone_axis, native, compiles_fast = 0, True, True

    def __init__(self, problem: Problem):
        super().__init__(problem)
        #: The observables that have an h.
        self.timed = [n for n, each in enumerate(problem.observables) if each.per_time is not None]
        self.tally = Tally(len(problem.observables), len(self.timed))

    def prepare(self, coverage: Coverage, beyond: bool) -> None:
        """Make the tables, outside any loop. Unless ``beyond``, a clone that leaves them is NaN."""
        raise NotImplementedError

    def run(self, clones: Array, remaining: Array, seed: Array, controls: Array) -> Outcome:
        """``controls`` has the number of the first clone, and the most jumps for any."""
        raise NotImplementedError

    def potentials(self, clones: Array) -> Array:
        plain = General(self.problem)

        def of(clone: Array) -> Array:
            state = self.unpack(clone[None])[0]
            memory = plain.family.remember(plain.model, plain.parameters, state)
            rates, exponent, per_time = plain.read(state, memory)
            exit_rate, excess = map(jnp.sum, tilted(rates, exponent))
            return self.summarise(exit_rate, excess, per_time, None).potential

        return lax.map(of, clones, batch_size=self.tile)

    def advance(
        self, clones: Array, remaining: Array, first: Any, seed: Array, limit: Array
    ) -> Lanes:
        count, spare = len(clones), -len(clones) % WIDTH
        clones, remaining = jnp.pad(clones, ((0, spare), (0, 0))), jnp.pad(remaining, (0, spare))
        outcome = self.run(clones, remaining, seed, jnp.array([first, limit], jnp.int32))
        stuck, (remaining, excess, *sums) = outcome.stuck(limit)[:count], outcome.sums[:, :count]
        increments, log_weights = sums[: self.tally.observables], excess
        for observable, integral in zip(self.timed, sums[len(increments) :], strict=True):
            increments[observable] += integral
            log_weights += self.k[observable] * integral
        log_weights = jnp.where(stuck, jnp.nan, log_weights)
        if not self.problem.selects:
            increments, log_weights = [log_weights] * len(increments), 0 * log_weights
        remaining, jumps = jnp.where(stuck, 0, remaining), outcome.jumps[:count]
        return Lanes(outcome.clones[:count], remaining, log_weights, increments, jumps)
