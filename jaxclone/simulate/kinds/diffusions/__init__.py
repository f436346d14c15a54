"""Diffusions, which advance in Euler-Maruyama steps.

The steps are Euler's because their density is Gaussian for any noise. A guide's force can then be
undone exactly by a weight, at any dt.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType

import jax
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, flat, real_dtype, take
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.exact.states import in_the_state
from jaxclone.guides.family import Family, Guiding
from jaxclone.guides.smooth import Smooth
from jaxclone.processes.diffusion import Diffusion
from jaxclone.simulate.dynamics.diffusive import Diffusive
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.engines.stepped import STEPPED
from jaxclone.simulate.kinds.diffusions import divergence, paths
from jaxclone.simulate.kinds.diffusions.coordinates import (
    smooth_family,
    warn_if_a_function_does_not_wrap,
)
from jaxclone.simulate.kinds.diffusions.lookahead import fit_lookahead
from jaxclone.simulate.kinds.interface import BlownUpError, Checks, Guides, Kind, TimeScale
from jaxclone.simulate.passage.diffusions import DiffusionLegs
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.survey.point import Point

#: With more coordinates, a learned guide seldom pays for its training.
_MOST_GUIDED_COORDINATES = 16


def _at_some_starts(model: Diffusion) -> tuple[PyTree, dict[str, Array]]:
    def of(key: Array) -> tuple[PyTree, dict[str, Array]]:
        state = model.start(key)
        noise = flat(model.noise_at(state))
        return state, {model.drift_name: model.drift_at(state), "noise": noise}

    return jax.vmap(of)(jax.random.split(streams.example_key(), 256))


class DiffusionChecks(Checks[Diffusion]):
    may_diverge = True

    def warn_of_slips(self, point: Point[Diffusion]) -> None:
        warn_if_a_function_does_not_wrap(point)

    def rival_states(self, point: Point[Diffusion]) -> PyTree | None:
        states, sound = point.call(paths.pushed_and_settled)
        return take(states, sound) if sound.any() else None

    def ways_in(self, point: Point[Diffusion], state: PyTree) -> tuple[np.ndarray, np.ndarray]:
        return point.call(paths.straight_to, state)

    def diverges(self, point: Point[Diffusion], multiples: np.ndarray, time: float) -> np.ndarray:
        return divergence.diverges(point, multiples, time)

    def step_order(self, point: Point[Diffusion]) -> float:
        """A step can leap over a wall that kills, which makes the bias go as the root of dt."""
        return 0.5 if point.problem.with_per_time and divergence.kills(point) else 1.0

    def explain(
        self, model: Diffusion, when: str, states: PyTree, found: Mapping[str, PyTree]
    ) -> None:
        def largest(tree: PyTree) -> np.ndarray:
            return np.abs(np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(tree)])).max(
                axis=1
            )

        starts, at_the_start = Jitted(model).call(_at_some_starts)
        for name, values in at_the_start.items():
            for row in np.flatnonzero(~np.isfinite(largest(values)))[:1]:
                raise ValueError(
                    f"{name} is NaN or infinite at the start, {in_the_state(starts, row)}, so no "
                    f"dt can help; start elsewhere, or make {name} finite there. The gradient of "
                    "a norm or a root is NaN at 0."
                )
        # A power of such a coordinate, which a drift may well hold, would overflow.
        for row in np.flatnonzero(~(largest(states) < np.finfo(real_dtype()).max ** 0.2))[:1]:
            raise BlownUpError(
                f"{when}, the steps blew up, ending {in_the_state(states, row)}; pass a smaller "
                f"dt than {model.dt:.6g}. If none is small enough, the process explodes, or the "
                "SCGF is infinite at this k."
            )
        named = {model.drift_name: found["drift"], "noise": found["noise"]}
        for name, values in (named | {"per_displacement": found["per_displacement"]}).items():
            for row in np.flatnonzero(~np.isfinite(largest(values)))[:1] if len(values) else ():
                raise BlownUpError(
                    f"{when}, {name} is NaN or infinite {in_the_state(states, row)}. A step of "
                    f"dt={model.dt:.6g} may overshoot or blow up; pass a smaller dt, and keep "
                    f"{name} finite wherever a step can land, as with jnp.maximum(x, 0) under a "
                    "root."
                )


class _DiffusionGuides(Guides[Diffusion]):
    prefers_tables, may_run_off = False, True

    def worth_learning(self, model: Diffusion) -> bool:
        return model.size <= _MOST_GUIDED_COORDINATES

    def family(self, problem: Problem[Diffusion], asked: Family | None, states: PyTree) -> Family:
        family = asked or Smooth()
        return smooth_family(family, problem, states) if isinstance(family, Smooth) else family

    def lookahead(
        self, problem: Problem[Diffusion], time: float, seed: np.ndarray
    ) -> Family | None:
        return fit_lookahead(problem, time, seed)

    def potential(
        self, problem: Problem[Diffusion], guide: Guiding
    ) -> Callable[[Array, PyTree], Array]:
        guided = Diffusive(problem.replace(guide=guide))
        return lambda key, state: guided.potential(state)


class Diffusions(Kind[Diffusion]):
    engines = MappingProxyType({"lockstep": STEPPED})
    checks, guides, legs = DiffusionChecks(), _DiffusionGuides(), DiffusionLegs

    def dynamics(self, problem: Problem[Diffusion]) -> Dynamics:
        return Diffusive(problem)

    def time_scale(self, model: Diffusion) -> TimeScale:
        return TimeScale(float(model.dt), paths.steps_to_relax(model) / 2)

    def time_step(self, model: Diffusion) -> float:
        # The shortest decimal that gives the same float is what the user wrote.
        return float(str(model.dt))

    def budget(self, model: Diffusion) -> float:
        """A step of one coordinate is about ten times as cheap as a jump."""
        return 2e10 / model.size
