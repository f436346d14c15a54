"""No program may leave a matrix product to an accelerator's default precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxclone as jc
from jaxclone._core.tracing import cache

m, slow = jc.models, pytest.mark.slow
MIXING = np.array([[0.5, 0.2], [-0.1, 0.4]], "f4")
SMALL = {"clones": 8, "time": 4}


def mixed(x):
    return jnp.tanh(MIXING @ (1.0 * x)) @ jnp.ones(2)


@jax.jit
def drift(x):
    return MIXING @ x


chain = jc.MarkovChain(
    lambda key: jnp.zeros(2),
    lambda key, x: drift(x) + jax.random.normal(key, (2,)),
    log_density=lambda x, y: -(y - drift(x)) @ (y - drift(x)) / 2 - np.log(2 * np.pi),
)
spins = jc.JumpProcess(
    lambda key: jnp.zeros(2, int),
    lambda x: jnp.exp(MIXING @ (1.0 * x)),
    lambda x, event: x ^ (jnp.arange(2) == event),
    rate_bound=lambda x: 9 + mixed(x),
)
observable = jc.Observable(per_time=mixed)


class Linear(jc.guides.Family):
    def init(self, model, key):
        return jnp.zeros(2)

    def log_r(self, model, parameters, state):
        return parameters @ (1.0 * state)


guide = jc.Guide(Linear(), np.array([0.1, 0.2], "f4"))


def assert_full_precision(programs):
    lines = [line for program in programs for line in program.splitlines()]
    products = [x for x in lines if "stablehlo.dot" in x or "stablehlo.convolution" in x]
    assert products and [x for x in products if x.count("HIGHEST") != 2] == []


def eigen():
    pair = jc.eigen(chain, mixed, clones=8, horizon=4)
    return pair.eigenfunction(np.zeros(2)), pair.average(mixed), pair.sample(np.zeros(2), 2)


def control():
    solution = jc.control(chain, mixed, horizon=2, terminal_cost=mixed, clones=8, replicas=2)
    return solution.value_function(np.zeros(2)), solution.simulate(np.zeros(2))


def pure_steps():
    def run(key):
        return jc.step(spins, observable, 0.1, jc.init(spins, observable, 0.1, clones=8, key=key))

    jax.jit(run).lower(0).compile()


CALLS = {
    "scgf": lambda: jc.scgf(chain, observable, 0.1, guide=guide, measure={"m": mixed}, **SMALL),
    "eigen": eigen,
    "exact": lambda: jc.exact.scgf(guide.dynamics(spins, observable, 0.1), observable, 0.1),
    "step": pure_steps,
    "control": control,
    "tail_probability": lambda: jc.tail_probability(
        chain, mixed, threshold=0.1, steps=2, clones=8, paths=8, replicas=2
    ),
    "sweep": lambda: jc.sweep(lambda n: spins, observable, 0.1, {"n": [1]}, **SMALL),
    "uniformized": lambda: jc.scgf(spins, observable, 0.1, engine="uniformized", **SMALL),
    "event": lambda: jc.scgf(spins, observable, 0.1, engine="event", **SMALL),
    "feynman_kac": lambda: jc.feynman_kac(chain, mixed, measure={"m": mixed}, **SMALL),
    "trajectories": lambda: jc.trajectories(chain, observable, 0.1, frames=2, samples=2, **SMALL),
    "lower_bound": lambda: jc.lower_bound(spins, observable, 0.1, guide, **SMALL),
    "compare": lambda: jc.compare(chain, observable, 0.1, {"usual": {}}, **SMALL),
    "convergence": lambda: jc.convergence(chain, observable, 0.1, clones=[8], times=[4], truth=0.0),
    "probability": lambda: jc.probability(spins, observable, above=9.0, time=2.0, clones=8),
    "passage": lambda: jc.hitting_probability(spins, mixed, 0.1, time=1.0, clones=8, replicas=2),
    "tolerance": lambda: jc.scgf(chain, observable, 0.1, tolerance=1.0, clones=8),
    "learn_guide": lambda: jc.learn_guide(
        spins, observable, 0.1, family=Linear(), clones=16, rounds=1
    ),
}


@pytest.mark.filterwarnings("ignore:At k=")
@pytest.mark.parametrize(
    "call", [x if x in ("scgf", "exact") else pytest.param(x, marks=slow) for x in CALLS]
)
@pytest.mark.unreliable
def test_every_program_of_an_entry_point(call, monkeypatch):
    programs, compile_ = [], jax.stages.Lowered.compile

    def watched(self):
        programs.append(self.as_text())
        return compile_(self)

    cache.clear()
    monkeypatch.setenv("JAXCLONE_CACHE", "off")
    monkeypatch.setattr(jax.stages.Lowered, "compile", watched)
    # This is also the one test that calls every entry point.
    with jax.numpy_rank_promotion("raise"):
        CALLS[call]()
    assert_full_precision(programs)


@pytest.mark.every_stack
@pytest.mark.parametrize(
    ("family", "model"),
    [
        (jc.guides.Pairs(), m.exclusion(6, 3, 0.7)),
        (jc.guides.Pairs(), m.open_exclusion(6, 0.6, 0.9, 0.7, 0.1, 0.2)),
        (jc.guides.Pairs(), m.east(6, 0.3)),
        (jc.guides.Occupations(), m.inclusion(5, 6, 1.0, 0.7)),
    ],
)
def test_our_own_products_ignore_a_lower_default(family, model):
    def rates(parameters, key):
        guided = jc.Guide(family, parameters).dynamics(model, "activity", 0.1)
        return guided.rates(model.start(key)).sum()

    key = jax.random.key(0)
    with jax.default_matmul_precision("bfloat16"):
        lowered = jax.jit(jax.value_and_grad(rates)).lower(family.init(model, key), key)
    assert_full_precision([lowered.as_text()])


def test_a_guide_evaluated_outside_any_program():
    seen = []

    def log_r(parameters, state):
        seen.append(jax.config.jax_default_matmul_precision)
        return 0.0

    jc.Guide(log_r).log_r(spins, np.zeros((1, 2), int))
    assert seen == ["highest"]
