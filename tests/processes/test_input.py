"""Models as people write them."""

import io
import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import xarray
from support import queue, served

import jaxclone as jc

GENERATOR, KEY = np.random.default_rng(0), jax.random.key(0)
POSITION = jc.Observable(per_time=lambda x: 1.0 * x)


def with_rates(rates):
    return jc.JumpProcess(queue.init, rates, queue.jump)


def assign(n, event):
    state = jnp.zeros(2)
    state[0] = n
    return n


class Careless(jc.guides.Family):
    def log_r(self, model, parameters, state):
        return np.log1p(state)


@pytest.mark.every_stack
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": with_rates(lambda n: np.array([1.0 + n]))}, r"rates \(test_input.py, line.*jnp"),
        ({"model": with_rates(lambda n: jnp.ones(1 if n > 0 else 2))}, "rates.*jnp.where"),
        ({"model": with_rates(lambda n: jnp.array([math.exp(n)]))}, "rates.*math"),
        ({"model": with_rates(lambda n: jnp.array([[1.0, 2.0][n]]))}, "rates.*index"),
        ({"model": jc.JumpProcess(queue.init, queue.rates, assign)}, r"jump.*\.at"),
        (
            {"model": jc.LatticeGas(4, 2, lambda n, m: max(n, 1), 0.5)},
            "function rate .*jnp.maximum",
        ),
        ({"observable": jc.Observable(per_time=np.sqrt)}, "per_time.*jnp"),
        ({"measure": {"root": lambda n: np.sqrt(n)}}, r"measure\['root'\].*jnp"),
        ({"guide": lambda n: np.log1p(n)}, "log_r.*jnp"),
        ({"guide": jc.Guide(Careless(), 0.0)}, "Careless.log_r.*jnp"),
        ({"selection": lambda key, weights: np.argsort(np.cos(weights))}, "selection.*jnp"),
    ],
)
def test_a_function_that_cannot_be_traced_is_named(changes, message):
    with pytest.raises(TypeError, match=message):
        jc.scgf(**{"model": queue, "observable": "activity", "k": 0.1} | changes)


@pytest.mark.parametrize(
    "step",
    [
        lambda key, x: x + np.random.normal(),
        lambda key, x: x + (np.random.random() < 1e-9),
        lambda key, x: x + (GENERATOR.random() < 1e-9),
        lambda key, x: x + np.random.default_rng().normal(),
        lambda key, x: x + random.choice([-1.0, 1.0]),
        lambda key, x: x + jax.random.normal(KEY),
        lambda key, x: x + jax.random.normal(jax.random.PRNGKey(len(jax.random.split(key)))),
    ],
)
def test_random_numbers_that_ignore_the_key_are_refused(step):
    chain = jc.MarkovChain(lambda key: 0.0, step, lambda x, y: 0.0)
    for call in (
        lambda: jc.scgf(chain, POSITION, 0.2),
        lambda: jc.eigen(chain, jnp.sin),
        lambda: jc.init(chain, POSITION, 0.2, clones=4, key=0),
    ):
        with pytest.raises(ValueError, match=r"function step draws random numbers.*ignore"):
            call()


def test_fixed_disorder_is_no_random_number():
    def rates(n):
        own = np.random.default_rng(1).random(2) + jax.random.uniform(KEY, (2,))
        return own * queue.rates(n)

    assert jc.exact.scgf(with_rates(rates), served, 0.1) > 0


@pytest.mark.parametrize("engine", ["lockstep", pytest.param("event", marks=pytest.mark.slow)])
def test_a_rate_of_minus_zero_is_zero(engine):
    model = jc.MarkedJumpProcess(
        lambda key: 4.0, lambda x: x * (x - 1), lambda key, x: 2.0, lambda x, e: x - e
    )
    result = jc.scgf(model, "activity", -0.5, time=20.0, clones=256, engine=engine)
    assert result.jumps >= 512 and result.log_normalizer == pytest.approx(-1.0, abs=0.05)


HEALTH = pandas.DataFrame({"ill": {"well": 0.1, "ill": 0.7}, "well": {"well": 0.9, "ill": 0.3}})


@pytest.mark.parametrize(
    "matrix",
    [
        HEALTH,
        xarray.DataArray(HEALTH),
        pandas.read_csv(io.StringIO(",7, 3\n3,0.1,0.9\n7,0.7,0.3"), index_col=0),
        pandas.read_csv(io.StringIO("well,ill\n0.9,0.1\n0.3,0.7")),
    ],
)
def test_a_labelled_matrix_is_aligned(matrix):
    pair = jc.exact.eigenvectors(jc.MarkovChain.from_matrix(matrix), POSITION, 0.0)
    assert pair.final(lambda x: x == 0) == pytest.approx(0.75)


def test_labelled_starts_reactions_and_labels_that_differ():
    for start, ill in (("ill", 1), (pandas.Series({"ill": 0.2, "well": 0.8}), 0.2)):
        model = jc.JumpProcess.from_matrix(HEALTH * (1 - np.eye(2)[::-1]), start=start)
        assert np.exp(model.log_initial(1)) == pytest.approx(ill)
    with pytest.raises(ValueError, match=r"P has the labels \[sick, well\] where \[well, ill\]"):
        jc.MarkovChain.from_matrix(HEALTH.rename(columns={"ill": "sick"}))
    with pytest.warns(UserWarning, match="read by position"):
        jc.MarkovChain.from_matrix(HEALTH.add_prefix("to "))
    changes = pandas.DataFrame({"S": {"catch": -1, "heal": 1}, "I": {"catch": 1, "heal": -1}})
    network = jc.models.reaction_network(
        changes, pandas.Series({"heal": 3.0, "catch": 0.5}), pandas.Series({"I": 1, "S": 10})
    )
    assert network.rates(network.start(KEY)).tolist() == [5.0, 3.0]


@pytest.mark.parametrize(("combinations", "expected"), [(False, [30, 120]), (True, [15, 20])])
def test_both_conventions_for_like_molecules(combinations, expected):
    model = jc.models.reaction_network([[-2], [-3]], [1, 1], [6], combinations=combinations)
    assert model.rates(model.start(KEY)).tolist() == expected


def hop(source, target, reads=(), rate=1.0, amount=1, **options):
    """From one offset to another, at a rate that rises with the values at ``reads``."""
    return jc.Rule(
        (*reads, target, source),
        lambda *n: rate * (1 + sum(n[:-2])) * (n[-1] >= amount) * (n[-2] == 0),
        lambda *n: (*n[:-2], n[-2] + amount, n[-1] - amount),
        counts={"current": amount * (target - source)},
        **options,
    )


def exchange(site, change, current, reads):
    return jc.Rule(
        (0, reads),
        lambda n, other: (1 + other) * (n == (change < 0)),
        lambda n, other: (n + change, other),
        at=[site],
        counts={"current": current},
    )


def swap(left, right, current):
    def rate(a, b, c):
        return (1 + left + c) * (a == left) * (b == right)

    return jc.Rule((0, 1, 2), rate, lambda a, b, c: (b, a, c), counts={"current": current})


LATTICES = {
    "wide": ([hop(0, 1, [-1], 0.7), hop(1, 0, [2], 0.3)], [1, 0, 1, 0, 0, 1], {}),
    "long": ([hop(0, 2), hop(0, -3, [1], 0.4), hop(0, 1)], [1, 0, 1, 0, 0, 0, 1], {}),
    "round the ring": ([hop(0, 4), hop(-1, 0)], [1, 0, 0], {}),
    "in twos": ([hop(0, 1, amount=2), hop(0, -2)], [2, 0, 1, 0, 0], {"levels": None}),
    "species": (
        [swap(1, 2, 1), swap(2, 1, -1), swap(1, 0, 1), swap(0, 2, 0)],
        [1, 2, 0, 1],
        {"levels": 3},
    ),
    "open": (
        [
            hop(0, 1),
            hop(2, 0),
            exchange(0, 1, 1, 1),
            exchange(0, -1, -1, 1),
            exchange(-1, -1, 1, -1),
        ],
        [0, 0, 0, 0],
        {"periodic": False},
    ),
    "over the edge": (
        [hop(0, 1, [-1]), hop(0, -1), exchange(0, 1, 1, 1)],
        [0, 0, 0],
        {"periodic": False, "outside": 0},
    ),
}


@pytest.mark.parametrize("name", LATTICES)
@pytest.mark.slow
def test_every_bond_carries_the_same_current_under_any_rule(name):
    rules, start, options = LATTICES[name]
    model = jc.Lattice(len(start), rules, lambda key: np.array(start), **options)
    bonds = list(range(0 if model.grid.periodic else -1, len(start)))
    each = [jc.observables.bond_current(model, bond) for bond in (bonds[0], bonds[2], bonds[-1])]
    found = jc.exact.scgf(model, [*each, "current"], np.diag([-0.6] * 3 + [-0.6 / len(bonds)]))
    assert abs(found[-1]) > 1e-3
    np.testing.assert_allclose(found, found[-1], rtol=1e-8)
