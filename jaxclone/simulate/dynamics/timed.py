"""Jump processes whose rates or observables depend on time.

When the rates depend on time, the potential changes between jumps, and its integral has no closed
form. So a clone integrates the potential of its last tick, and each tick is weighed by the change
since then. That keeps the noise of the number of ticks small.
"""

import copy
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, real
from jaxclone._core.weighted_search import SumTree
from jaxclone.processes.rate_bound import exit_and_bound, holds
from jaxclone.simulate.dynamics import quadrature
from jaxclone.simulate.dynamics.general import guarded_product
from jaxclone.simulate.dynamics.protocol import Dynamics, Jump, TiltedRates, poison_negative
from jaxclone.simulate.problem import Problem

#: A clone keeps the potential of its last tick until the next. If the true one drops to 0 in that
#: wait, the weight has a finite variance only on a clock that is over twice as fast.
_TICKS_FOR_POTENTIAL = 3
_MOST_GUESSED_TILT = 64


class Timed(Dynamics):
    """Clones that know the time. The jumps are those of ``plain``, and h is integrated apart."""

    def __init__(self, problem: Problem, plain: Callable[..., Dynamics]):
        super().__init__(problem)
        observables = problem.observables
        self.varying = [n for n, x in enumerate(observables) if x.time_dependent and x.per_time]
        rest = [x.replace(per_time=None) if x.time_dependent else x for x in observables]
        self.plain: Any = plain(problem.replace(observables=tuple(rest)))
        self.tile, self.working_axis = self.plain.tile, self.plain.working_axis
        self.weighted |= self.plain.weighted
        self.times: Any = None

    def at(self, remaining: Array) -> Self:
        timed = copy.copy(self)
        timed.times = self.began + (self.duration - remaining)
        return timed

    def begin(self, clones: PyTree) -> PyTree:
        return self.plain.begin(clones)

    def end(self, clones: PyTree) -> PyTree:
        return self.plain.end(clones)

    def tilted_rates(self, clones: PyTree) -> TiltedRates:
        return self.plain.tilted_rates(clones)

    def choose(self, rates: TiltedRates, draw: streams.Draw) -> PyTree:
        return self.plain.choose(rates, draw)

    def jump(self, clones: PyTree, events: PyTree, active: Array) -> Jump:
        return self.plain.jump(clones, events, active)

    def _states(self, clones: PyTree) -> PyTree:
        return self.unpack(self.end(clones))

    def _varying_h(self, clones: PyTree, times: Array) -> Array:
        def of(state: PyTree, time: Array) -> Array:
            return jnp.stack([self.problem.observables[n].h(state, time) for n in self.varying])

        return jax.vmap(of, out_axes=1)(self._states(clones), times)

    def integrals(self, clones: PyTree, held: Array) -> dict[int, Array]:
        if not self.varying:
            return {}
        values = jax.vmap(lambda times: self._varying_h(clones, times))
        return dict(zip(self.varying, quadrature.integrate(values, self.times, held), strict=True))

    def potentials(self, clones: PyTree) -> Array:
        now = self.at(jnp.zeros(jax.tree.leaves(clones)[0].shape[-1]))
        clones = self.begin(clones)
        varying = now._varying_h(clones, now.times) if self.varying else ()
        own = sum(self.k[n] * h for n, h in zip(self.varying, varying, strict=True))
        return now.tilted_rates(clones).potential + own


class _Uniformized(Timed):
    """A tick reads the rates at its own time, so the event is chosen only as it is taken."""

    thins = weighted = True

    def _exit_and_bound(self, clones: PyTree) -> tuple[Array, Array]:
        """The exit rate is NaN where it is bad, or beyond the bound."""
        model = self.problem.model
        of = jax.vmap(lambda state, time: exit_and_bound(model.at(time), state))
        exit_rate, bound = of(self._states(clones), self.times)
        return jnp.where(holds(exit_rate, bound), poison_negative(exit_rate), jnp.nan), bound

    def no_event(self, zeros: Array) -> PyTree:
        return streams.Draw(*[zeros.astype(jnp.uint32)] * 2), real(zeros), real(zeros)

    def choose(self, rates: TiltedRates, draw: streams.Draw) -> PyTree:
        return draw, rates.exit_rate, rates.detail


class TimedJumps(_Uniformized):
    """With a clock of rate C and any number E, the tilted generator is C (K - 1) + E + k h.

    K moves at the tilted rates, stays with C - E - (exit rate), and is divided by C. A tick moves
    by K, normalised, and its row's sum goes into the weight. For E, the excess of the tilted exit
    rate at the last tick makes that sum close to 1.
    """

    def _read(self, clones: PyTree) -> tuple[Array, Array, Array, Any]:
        """Each event's tilt and tilted rate, the excess of their sum, and the constant h."""
        rates, exponent, per_time = jax.vmap(self.plain.read)(*clones, self.times)
        rates, factors = poison_negative(rates), jnp.exp(exponent)
        excess = guarded_product(rates, jnp.expm1(exponent)).sum(axis=1)
        return factors, guarded_product(rates, factors), excess, per_time

    def tilted_rates(self, clones: PyTree) -> TiltedRates:
        (exit_rate, bound), (factors, _, excess, per_time) = (
            self._exit_and_bound(clones),
            self._read(clones),
        )
        # While all rates are 0, the tilt of those that may follow can only be guessed.
        guess = jnp.minimum(jnp.nan_to_num(factors), _MOST_GUESSED_TILT).mean(axis=1)
        tilt = jnp.where(exit_rate > 0, 1 + excess / exit_rate, guess)
        clock = jnp.maximum(bound * tilt, bound + _TICKS_FOR_POTENTIAL * jnp.maximum(excess, 0))
        return self.summarise(clock + 0 * exit_rate, excess, per_time, excess)

    def jump(self, clones: PyTree, events: PyTree, active: Array) -> Jump:
        (draw, clock, earlier), (_, tilted, excess, _) = events, self._read(clones)
        tree, change = SumTree(tilted, axis=1), excess - earlier
        change += 0 * self._exit_and_bound(clones)[0]
        accepted = active & (streams.finest(draw) * (clock + change) < tree.total)
        jump = self.plain.jump(clones, tree.choose(draw.stirred()), accepted, self.times)
        log_weight = jnp.where(active, jnp.log1p(jnp.maximum(change / clock, -1)), 0)
        return jump._replace(log_weight=log_weight, rejected=active & ~accepted)


class TimedMarks(_Uniformized):
    """The original jumps, thinned from a clock at their bound."""

    def tilted_rates(self, clones: PyTree) -> TiltedRates:
        exit_rate, bound = self._exit_and_bound(clones)
        per_time = self.plain.tilted_rates(clones).per_time
        return self.summarise(bound + 0 * exit_rate, 0, per_time, 0 * bound)

    def jump(self, clones: PyTree, events: PyTree, active: Array) -> Jump:
        (draw, clock, _), exit_rate = events, self._exit_and_bound(clones)[0]
        accepted = active & (streams.finest(draw) * clock < exit_rate)
        jump = self.plain.jump(clones, draw.stirred().first, accepted, self.times)
        log_weight = jump.log_weight + jnp.where(active, 0 * exit_rate, 0)
        return jump._replace(log_weight=log_weight, rejected=active & ~accepted)


def timed_dynamics(problem: Problem, plain: Callable[..., Dynamics], thinned: type[Timed]) -> Timed:
    """Where only h depends on time, the jumps are those of ``plain``, and need no thinning."""
    varying_g = any(each.time_dependent and each.per_jump for each in problem.observables)
    return (thinned if problem.model.time_dependent or varying_g else Timed)(problem, plain)
