"""The manual's table of combinations, against the code that decides them."""

import re

import jax
import jax.numpy as jnp
import pytest
from support import ROOT, queue, small_inclusion, triangle

import jaxclone as jc
from jaxclone.simulate import support
from jaxclone.simulate.problem import Problem

_SECTION = (ROOT / "docs" / "running.md").read_text().split("## What works with what")[1]
_LINES = re.findall(r"^\| (.*) \|$", _SECTION.split("\n## ")[0], re.M)
HEADER, _, *ROWS = (line.split(" | ") for line in _LINES)
MODELS = {
    "`Lattice`, `LatticeGas`": small_inclusion,
    "`Graph`": jc.models.sis([[0, 1], [1, 0]], 1.0),
    "a network of mass action": jc.models.reaction_network([[1], [-1]], [3.0, 1.0], [2]),
    "`JumpProcess.from_matrix`": triangle,
    "`JumpProcess`": queue,
    "`MarkedJumpProcess`": jc.MarkedJumpProcess(
        lambda key: 0.0, lambda x: 1.0, lambda key, x: jax.random.normal(key), jnp.add
    ),
    "jumps that depend on time": jc.JumpProcess(
        queue.init, lambda n, t: queue.rates(n), queue.jump, rate_bound=3, time_dependent=True
    ),
    "`MarkovChain`": jc.models.gaussian_walk(),
    "`Diffusion`": jc.models.ornstein_uhlenbeck(),
    "`Langevin`": jc.Langevin(lambda key: 0.0, jnp.negative, 1.0, 1.0, 0.1),
    "a diffusion that depends on time": jc.Diffusion(
        lambda key: 0.0, lambda x, t: jnp.sin(t) - x, 1.0, 0.1, time_dependent=True
    ),
}
DECISIONS = {
    '`engine="uniformized"`': lambda problem: support.choose_engine(problem, "uniformized", None),
    '`engine="event"`': lambda problem: support.choose_engine(problem, "event", None),
    '`loop="native"`': lambda x: support.choose_loop("native", x, "lockstep", False, "cpu", 64),
    "`learn_guide`": lambda problem: support.require_learnable(problem, None),
}


def test_the_table_is_whole():
    assert [row[0] for row in ROWS] == list(MODELS) and HEADER[1:] == list(DECISIONS)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_the_table_is_true(row):
    model = MODELS[row[0]]
    observable = model.named_observables().get("activity", jc.Observable(per_time=jnp.sum))
    problem = Problem(model, model.resolve(observable), jnp.ones(1))
    assert support.choose_engine(problem, "lockstep", None)[0].name == "lockstep"
    for column, promised in zip(HEADER[1:], row[1:], strict=True):
        try:
            DECISIONS[column](problem)
            works = "yes"
        except ValueError:
            works = "no"
        assert works == promised, column
