"""Any jump process on a clock that runs at its ``rate_bound``."""

import jax
import jax.numpy as jnp

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree
from jaxclone.processes.rate_bound import exit_and_bound, holds
from jaxclone.simulate.dynamics.lattice import LatticeDynamics
from jaxclone.simulate.dynamics.protocol import Dynamics, Jump, TiltedRates
from jaxclone.simulate.dynamics.thinned_lattice import ThinnedLattice


def thin(dynamics: Dynamics) -> Dynamics:
    """The dynamics on uniformized clocks.

    With no bound, each state's own exit rate is the tightest.
    """
    if isinstance(dynamics, LatticeDynamics):
        return ThinnedLattice(dynamics)
    problem = dynamics.problem
    return dynamics if problem.timed or problem.model.rate_bound is None else Thinned(dynamics)


class Thinned(Dynamics):
    """A tick is a jump of other dynamics with the chance (tilted exit rate) / (clock's rate).

    The bound is for the original rates, so the clock runs faster where a tilt or a guide needs it.
    """

    thins = True

    def __init__(self, dynamics: Dynamics):
        super().__init__(dynamics.problem)
        self.plain, self.tile = dynamics, dynamics.tile
        self.weighted, self.working_axis = dynamics.weighted, dynamics.working_axis

    def begin(self, clones: PyTree) -> PyTree:
        return self.plain.begin(clones)

    def end(self, clones: PyTree) -> PyTree:
        return self.plain.end(clones)

    def tilted_rates(self, clones: PyTree) -> TiltedRates:
        rates, states = self.plain.tilted_rates(clones), self.unpack(self.end(clones))
        exit_rate, bound = jax.vmap(exit_and_bound, (None, 0))(self.problem.model, states)
        # An absorbed clone needs no ticks.
        clock = jnp.where(rates.exit_rate > 0, jnp.maximum(bound, rates.exit_rate), 0)
        potential = jnp.where(holds(exit_rate, bound), rates.potential, jnp.nan)
        return TiltedRates(clock, potential, rates.per_time, rates)

    def no_event(self, zeros: Array) -> PyTree:
        return self.plain.no_event(zeros), zeros > 0

    def choose(self, rates: TiltedRates, draw: streams.Draw) -> PyTree:
        accepted = streams.finest(draw) * rates.exit_rate < rates.detail.exit_rate
        return self.plain.choose(rates.detail, draw.stirred()), accepted

    def jump(self, clones: PyTree, events: PyTree, active: Array) -> Jump:
        event, accepted = events
        jump = self.plain.jump(clones, event, active & accepted)
        return jump._replace(rejected=active & ~accepted)
