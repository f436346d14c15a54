"""Jump processes in continuous time."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import TypeVar

import jax
import numpy as np

from jaxclone._core.pytrees import Array, PyTree, real_dtype
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes.jump import JumpProcess, MarkedJumpProcess, MatrixProcess
from jaxclone.processes.mass_action import NamedNetwork, kinetics_of
from jaxclone.processes.process import Process
from jaxclone.processes.rate_bound import exit_and_bound
from jaxclone.simulate.dynamics.general import General
from jaxclone.simulate.dynamics.marked import Marked
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.dynamics.timed import TimedJumps, TimedMarks, timed_dynamics
from jaxclone.simulate.engines.event import EVENT
from jaxclone.simulate.engines.lockstep import LOCKSTEP
from jaxclone.simulate.engines.uniformized import UNIFORMIZED
from jaxclone.simulate.kinds.interface import Kind, Own, TimeScale, WalkChecks, kind_of
from jaxclone.simulate.native.choice import MatrixLoop, NativeLoops, NetworkLoop
from jaxclone.simulate.passage.jumps import JumpLegs
from jaxclone.simulate.problem import Problem

Jumper = TypeVar("Jumper", bound=JumpProcess)


class _Legs(JumpLegs):
    def dynamics(self, problem: Problem) -> Dynamics:
        return kind_of(problem.model).dynamics(problem)


class _Jumping(Kind[Own]):
    engines = MappingProxyType({each.name: each for each in (LOCKSTEP, UNIFORMIZED, EVENT)})
    checks, legs = WalkChecks(), _Legs

    def time_scale(self, model: Own) -> TimeScale:
        found = Jitted(model).call(_starting_rates).astype(np.float64)
        usable = found[(found > 0) & np.isfinite(found)]
        rate = usable.sum() / len(found) if usable.size else 1.0
        return TimeScale(1 / rate, usable.size / len(found))


def _starting_rates(model: Process) -> Array:
    def of(key: Array) -> Array:
        state = model.start(key)
        if model.time_dependent:
            return exit_and_bound(model, state)[1][None]
        return model.possible_events(key, state, 0)[1]

    return jax.vmap(of)(jax.random.split(jax.random.key(0), 16))


class Jumps(_Jumping[Jumper]):
    """Processes with a fixed list of events."""

    def dynamics(self, problem: Problem[Jumper]) -> Dynamics:
        return timed_dynamics(problem, General, TimedJumps) if problem.timed else General(problem)

    def native_loops(self, problem: Problem[Jumper]) -> NativeLoops | None:
        kinetics = kinetics_of(problem.model)
        return None if kinetics is None else NetworkLoop(problem, kinetics)


class _NamedChecks(WalkChecks[NamedNetwork]):
    def explain(
        self, model: NamedNetwork, when: str, states: PyTree, found: Mapping[str, PyTree]
    ) -> None:
        if model.is_spoilt is not None and jax.vmap(model.is_spoilt)(states).any():
            raise ValueError(
                f"{when}, the model's events set a count below 0, to a fraction or too high for "
                f"{real_dtype()}, or kept setting one another off; mend them."
            )


class NamedNetworks(Jumps[NamedNetwork]):
    checks = _NamedChecks()


class Matrices(Jumps[MatrixProcess]):
    def native_loops(self, problem: Problem[MatrixProcess]) -> NativeLoops | None:
        # A subclass may have changed the moves, which the loop would not see.
        return MatrixLoop(problem) if type(problem.model) is MatrixProcess else None


class MarkedJumps(_Jumping[MarkedJumpProcess]):
    """Processes whose events are drawn from a continuum."""

    def dynamics(self, problem: Problem[MarkedJumpProcess]) -> Dynamics:
        return timed_dynamics(problem, Marked, TimedMarks) if problem.timed else Marked(problem)
