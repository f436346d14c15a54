"""What all the native loops give back, and the dynamics that runs one."""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxclone._core.pytrees import Array, PyTree, Scalar, real_dtype
from jaxclone.processes.jump import Listed
from jaxclone.simulate.dynamics.general import General
from jaxclone.simulate.dynamics.protocol import Dynamics, Lanes, poison_negative
from jaxclone.simulate.native.clocks import Tally
from jaxclone.simulate.native.compiler.buffers import Held
from jaxclone.simulate.native.compiler.numbers import WIDTH
from jaxclone.simulate.native.coverage import Coverage
from jaxclone.simulate.native.handles import Loop, Orders, call_loop
from jaxclone.simulate.problem import Problem


def tilted(rates: Array, exponent: Scalar) -> tuple[Array, Array]:
    """The rates times exp(exponent), and their excess over the original ones."""
    rates = poison_negative(rates)
    higher, excess = rates * jnp.exp(exponent), rates * jnp.expm1(exponent)
    return jnp.where(rates == 0, 0, higher), jnp.where(rates == 0, 0, excess)


class Outcome(NamedTuple):
    """Clones after a loop. One that met a number which is not finite has time left."""

    clones: Array
    sums: PyTree  # (``Tally.sums``, clones), of which the first is the time left
    jumps: PyTree

    def stuck(self, limit: Array) -> Array:
        return (self.sums[0] > 0) & (self.jumps < limit)


class Made(NamedTuple, Generic[Held]):
    """The buffers of a loop in lanes: an ``Outcome``, whose clones change in place, and room."""

    clones: Held
    sums: Held
    jumps: Held
    scratch: Held

    @staticmethod
    def dtypes(stored: DTypeLike) -> "Made[np.dtype]":
        """The dtypes of the buffers, for clones that are stored in that type."""
        return Made(np.dtype(stored), real_dtype(), np.dtype(np.int32), np.dtype(np.uint32))


class NativeDynamics(Dynamics[Listed]):
    """Clones are rows, so that selection copies each in one piece.

    ``pack`` and ``unpack`` also take NumPy's arrays, and then compile nothing.
    """

    clone_axis, native, compiles_fast = 0, True, True

    def __init__(self, problem: Problem[Listed], coverage: Coverage):
        super().__init__(problem)
        self.coverage, self.timed = coverage, problem.with_per_time
        self.tally = Tally(len(problem.observables), len(self.timed))
        #: The width of the vectors in which a thread's scratch is counted.
        self.lanes = 1 if coverage.fused else WIDTH

    def loop(self) -> Loop:
        """Make the tables, in a trace. A clone that leaves them gets the weight NaN."""
        raise NotImplementedError

    def use(self, handle: PyTree, beyond: bool) -> None:
        """Run the loop of that handle; and if ``beyond``, go on with clones that leave it.

        A fused loop has no handle, and is given itself, with its tables on the GPU.
        """
        self.handle = handle

    def run(self, clones: Array, orders: Orders) -> Outcome:
        sums = jax.ShapeDtypeStruct((self.tally.sums, len(clones)), real_dtype())
        made = Outcome(clones, sums, jax.ShapeDtypeStruct((len(clones),), jnp.int32))
        if self.coverage.fused:
            from jaxclone.simulate.native.gpu import kernels

            return kernels.launch(self.handle, orders, made)
        return call_loop(self.handle, orders, made)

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
        self, clones: Array, remaining: Array, first: Scalar, seed: Array, limit: Array
    ) -> Lanes:
        count, spare = len(clones), -len(clones) % self.lanes
        clones, remaining = jnp.pad(clones, ((0, spare), (0, 0))), jnp.pad(remaining, (0, spare))
        outcome = self.run(clones, Orders(remaining, seed, jnp.array([first, limit], jnp.int32)))
        stuck, (remaining, excess, *sums) = outcome.stuck(limit)[:count], outcome.sums[:, :count]
        increments, log_weights = sums[: self.tally.observables], excess
        for observable, integral in zip(self.timed, sums[len(increments) :], strict=True):
            increments[observable] += integral
            log_weights += self.k[observable] * integral
        stuck &= self.successor is None
        log_weights = jnp.where(stuck, jnp.nan, log_weights)
        if not self.problem.selects:
            increments, log_weights = [log_weights] * len(increments), 0 * log_weights
        remaining, jumps = jnp.where(stuck, 0, remaining), outcome.jumps[:count]
        return Lanes(outcome.clones[:count], remaining, log_weights, increments, jumps)
