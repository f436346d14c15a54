"""Particles with inertia. They are diffusions, whose steps have a bias of second order."""

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxclone._core.pytrees import Array, PyTree
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.langevin import Langevin
from jaxclone.simulate.kinds.diffusions import DiffusionChecks, Diffusions, paths
from jaxclone.simulate.passage.diffusions import LangevinLegs
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.survey.point import Point


def _straight_to(problem: Problem[Langevin], state: PyTree) -> tuple[Array, Array]:
    """The way is judged without inertia. In equilibrium a barrier costs the same with it."""
    model, x = problem.model, state[0]
    friction, unravel = model.each("friction", x), ravel_pytree(x)[1]
    mobility = jnp.where(friction > 0, 1 / friction, 0)
    overdamped = Diffusion(
        lambda key: model.start(key)[0],
        lambda x: unravel(mobility * model.force_at(x)),
        lambda x: jnp.sqrt(2 * mobility * model.each("temperature", x)),
        model.dt,
    )
    return paths.straight_to(Problem(overdamped, (), None), x)


class _LangevinChecks(DiffusionChecks):
    def ways_in(self, point: Point[Diffusion], state: PyTree) -> tuple[np.ndarray, np.ndarray]:
        return point.call(_straight_to, state)

    def step_order(self, point: Point[Diffusion]) -> float:
        """A wall that kills lowers the order, and a control force is taken to first order only."""
        of_euler, model = super().step_order(point), point.problem.model
        assert isinstance(model, Langevin)
        return 2.0 if of_euler == 1 and model.control is None else of_euler


class Inertial(Diffusions):
    checks, legs = _LangevinChecks(), LangevinLegs
