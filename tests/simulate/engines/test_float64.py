"""With float64 on, every path must keep its types from one step to the next.

Tracing shows that, at a fraction of the cost of compiling.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import queue, served, small_inclusion, triangle, winding

import jaxclone as jc
from jaxclone._core.pytrees import Formula
from jaxclone.guides.family import Guiding
from jaxclone.run.sampler import Sample
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.engines.population import unstarted
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.stepper import Stepper
from jaxclone.simulate.support import choose_engine, dynamics_on
from jaxclone.solvers.eigenfunctions import importance
from jaxclone.solvers.eigenfunctions.operator import Operator
from jaxclone.solvers.training.fitting import fit
from jaxclone.solvers.training.objective import Objective, Units
from jaxclone.solvers.training.whitening import Whitening, sketch

m, s = jc.models, jc.selection
SEED = np.array([1, 2], np.uint32)
marked = jc.MarkedJumpProcess(
    lambda key: jnp.float32(0), lambda x: 1, lambda key, x: jax.random.normal(key), jnp.add
)
network = m.reaction_network([[1], [-1]], [2.0, 1.0], start=[0])


@pytest.mark.parametrize(
    ("model", "observable", "engine", "kernel", "family"),
    [
        (m.exclusion(64, 32, 0.7), "current", "lockstep", None, None),
        (m.open_exclusion(100, 0.5, 1, 1, 1, 1), "occupation", "lockstep", s.Pairwise(), None),
        (m.zero_range(9, 12, 3.0, 0.7), "current", "lockstep", s.KillClone("median"), None),
        (m.exclusion(20, 9, 0.7), "current", "lockstep", s.Stratified(), jc.guides.Pairs()),
        (m.east(12, 0.3), "activity", "event", s.Residual(), jc.guides.Clusters()),
        (small_inclusion, "current", "lockstep", None, jc.guides.Occupations(reach=1)),
        (network, "species_0", "lockstep", s.Multinomial(), jc.guides.Network()),
        (small_inclusion, "current", "event", s.Rejection(), None),
        (triangle, winding, "event", s.Cloning("mean", unbiased="factor"), None),
        (queue, served, "event", s.KillClone(0.0), None),
        (marked, "activity", "event", None, None),
        (marked, "activity", "lockstep", None, None),
        (m.ring_walk(5, 0.7), "occupation", "lockstep", None, None),
        (m.gaussian_walk(), "displacement", "lockstep", None, None),
    ],
)
def test_steps(x64, model, observable, engine, kernel, family):
    def run(k):
        guide = family and Guiding(family, family.init(model, jax.random.key(0)))
        problem = Problem(model, model.resolve(observable), k, guide, {"one": lambda state: 1})
        layout = Layout.plan(
            2048, dynamics_on(None, problem).tile if engine == "lockstep" else None
        )
        stepper = Stepper(problem, *choose_engine(problem, engine, kernel), layout)
        first = stepper.init(jnp.asarray(SEED))
        if family:
            seen, units = stepper.snapshot(first), Units(1.0, 1.0)
            objective, parameters = Objective(model, problem.observables, family), guide.parameters
            found = objective.assess(k, parameters, Sample(seen.states, seen.weights))
            rows = sketch(objective, k, parameters, found.sample, units)
            coordinates = Whitening(rows.T, 1.0, 0.0, 1.0)
            training = k, parameters, None, coordinates, found.sample, units, found.log_r
            fit(objective, optax.lbfgs(linesearch=None), 2, *training)
        return first, unstarted(problem, 0)[1], *stepper.step(first, jnp.array([1.0, 0]), 1.0, 1.0)

    first, blank, second, info = jax.eval_shape(run, np.ones(1))
    kinds = functools.partial(jax.tree.map, lambda leaf: (leaf.shape, leaf.dtype))
    assert kinds((first, blank)) == kinds((second, info)) and second.growth.dtype == np.float64


@pytest.mark.parametrize("chain", [m.cox_ingersoll_ross(), m.double_integrator()])
def test_the_passes_of_eigen(x64, chain):
    operator = Operator(chain, Formula(jnp.sum), Formula(jnp.sum), s.Systematic())
    run = functools.partial(importance.conditional, clones=300, steps=3, paths=70)
    assert jax.eval_shape(run, operator, 1.0, SEED, None).log_weights.dtype == np.float64
