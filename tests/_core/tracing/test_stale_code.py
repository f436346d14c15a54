"""No compiled program, and no result, may outlive the values that a function captured."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_within, principal, queue, served, tilted_triangle, triangle, winding

import jaxclone as jc
from jaxclone._core.tracing import cache
from jaxclone._core.tracing.identity import identify

SMALL = {"clones": 16, "time": 20.0}
CAPTURED = {"value": 1.0}
TABLE = np.ones(2)


def flipper(rate):
    return jc.JumpProcess(lambda key: 0, lambda s: jnp.array([rate(s)]), lambda s, e: 1 - s)


def by_callback(value):
    def on_host(s):
        return np.full(np.shape(s), value, np.float32)

    shape = jax.ShapeDtypeStruct((), jnp.float32)
    return lambda s: jax.pure_callback(on_host, shape, s, vmap_method="expand_dims")


@pytest.mark.slow
@pytest.mark.every_stack
def test_two_callbacks_are_two_models():
    for rate in (1, 5):
        result = jc.scgf(flipper(by_callback(rate)), "activity", 0.1, **SMALL)
        assert result.value == pytest.approx(rate * np.expm1(0.1), rel=1e-5)


def test_a_rule_is_checked_again_when_what_it_captures_changes():
    leak = [0.0]
    up = jc.Rule([0], lambda a: 1 - a + leak[0] * a, lambda a: (a + 1,))
    model = jc.Lattice(4, [up], lambda key: jnp.zeros(4, int))
    model.check_definition()
    leak[0] = 0.5
    with pytest.raises(ValueError, match="outside levels=2"):
        jc.scgf(model, "activity", 0.2)


@pytest.mark.slow
@pytest.mark.every_stack
@pytest.mark.unreliable
def test_eigenpairs_and_controls_keep_what_their_functions_captured():
    weights, slope = np.array([1.0, 0.0]), 0.5
    chain = jc.MarkovChain(
        lambda key: 0.0,
        lambda key, x: slope * x + jax.random.normal(key),
        lambda x, y: jax.scipy.stats.norm.logpdf(y, slope * x),
    )

    def cost(x):
        return weights @ jnp.array([jnp.tanh(x), 1.0])

    sizes = {"clones": 32, "horizon": 4, "replicas": 2}
    pairs = [jc.eigen(chain, cost, **sizes) for _ in range(2)]
    solution = jc.control(chain, cost, terminal_cost=cost, **sizes)
    expected = pairs[0].log_eigenfunction([-1.0, 1.0])
    weights[0], slope = 3.0, -0.5
    cache.clear()
    np.testing.assert_array_equal(pairs[1].log_eigenfunction([-1.0, 1.0]), expected)
    assert solution.value_function(1.0, step=4) == pytest.approx(np.tanh(1.0))
    fresh = jc.control(chain, cost, terminal_cost=cost, **sizes)
    assert fresh.value_function(1.0, step=4) == pytest.approx(3 * np.tanh(1.0))


class Linear(jc.guides.Family):
    """Only its shortcut captures anything."""

    def log_r(self, model, parameters, state):
        return parameters * state

    def log_ratios(self, model, parameters, memory, state, events):
        return CAPTURED["value"] * parameters * (events - state)


@pytest.mark.slow
def test_a_familys_shortcuts_are_part_of_the_model(monkeypatch):
    run = functools.partial(jc.scgf, triangle, winding, 0.6, guide=jc.Guide(Linear(), 0.5))
    monkeypatch.setitem(CAPTURED, "value", 3.0)
    run()
    CAPTURED["value"] = 1.0
    result = run(keep_population=True)
    r = np.exp(0.5 * np.arange(3))
    potentials = (tilted_triangle(0.6) @ r / r)[result.population]
    np.testing.assert_allclose(result.potentials, potentials, rtol=1e-4)
    assert_within(result.value, principal(tilted_triangle(0.6)), result.stderr, precise_to=0.01)


def _with_jvp(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return function


def _gradient(function):
    return jax.grad(function)(1.0)


@pytest.mark.slow
def test_identity_follows_a_derivative_rule_and_a_method_of_our_own():
    first, again, other = (
        identify(_gradient, jax.tree_util.Partial(_with_jvp(s))) for s in (1, 1, 2)
    )
    assert first == again != other
    for p in (0.2, 0.7):
        lattice = jc.models.exclusion(3, 1, p)
        plain = jc.JumpProcess(lattice.start, lattice.rates, lattice.jump)
        moved = jc.Observable(per_jump=lambda state, event: event < 3)
        assert jc.exact.scgf(plain, moved, 1.0) == pytest.approx(p * np.expm1(1.0))


MODELS = {
    "global": flipper(lambda s: CAPTURED["value"] + s),
    "array": flipper(lambda s: jnp.asarray(TABLE)[s]),
    "softplus": flipper(lambda s: jax.nn.softplus(CAPTURED["value"] * s)),
}
CALLS = {
    "exact": lambda model: jc.exact.scgf(model, "activity", 0.3),
    "finite": lambda model: jc.exact.finite_time(model, "activity", 0.3, 2.0).log_normalizer,
    "cloning": lambda model: jc.scgf(model, "activity", 0.3, **SMALL).value,
    "eigen": lambda model: jc.eigen(
        jc.MarkovChain.from_matrix(np.full((2, 2), 0.5)),
        lambda s: model.rates(s)[0],
        clones=8,
        horizon=2,
    ).log_eigenfunction(1),
}


def call(name, model, value):
    CAPTURED["value"] = TABLE[1] = value
    return CALLS[name](MODELS[model])


@functools.cache
def with_empty_caches(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache._of_the_process, "_entries", type(cache._of_the_process._entries)())
        patch.setenv("JAXCLONE_CACHE", "off")
        # New objects, so that nothing that JAX has cached by identity is found either.
        name, _, value = arguments
        rate = {
            "global": lambda s: value + s,
            "array": lambda s: jnp.asarray(np.array([1, value]))[s],
            "softplus": lambda s: jax.nn.softplus(value * s),
        }[arguments[1]]
        return CALLS[name](flipper(rate))


@pytest.mark.slow
@settings(max_examples=6)
@given(
    st.lists(
        st.tuples(st.sampled_from(list(CALLS)), st.sampled_from(list(MODELS))),
        min_size=1,
        max_size=2,
    ),
    st.permutations([1.0, 2.0, 1.0]),
)
@pytest.mark.unreliable
def test_any_sequence_of_calls_gives_what_empty_caches_give(calls, values):
    for value in values:
        for name, model in calls:
            assert call(name, model, value) == with_empty_caches(name, model, value)


@pytest.mark.slow
@pytest.mark.every_stack
def test_no_trace_waits_for_the_garbage_collector():
    """It would keep JAX's copy of a captured array."""
    table = np.ones(1)
    poisson = jc.JumpProcess(lambda key: 0, lambda n: jnp.asarray(table), lambda n, event: n)
    gc.disable()
    try:
        for table[0] in (1.0, 2.0):
            found = jc.scgf(poisson, "activity", 0.3, **SMALL).value
            assert found == pytest.approx(table[0] * np.expm1(0.3), 1e-5)
    finally:
        gc.enable()


@pytest.mark.every_stack
def test_an_array_that_an_old_error_keeps_stale_is_refused():
    table = np.ones(1)
    poisson = jc.JumpProcess(lambda key: 0, lambda n: jnp.asarray(table), lambda n, event: n)
    misspelt = jc.JumpProcess(poisson.init, lambda n: jnp.asarray(table).summ(), poisson.jump)
    with pytest.raises(AttributeError) as kept:
        jc.scgf(misspelt, "activity", 0.3)
    table[0] = 2.0
    if jnp.asarray(table)[0] != 2:  # JAX 0.7 keeps no copies.
        with pytest.raises(ValueError, match=r"rates reads the array table.*table.copy"):
            jc.scgf(poisson, "activity", 0.3, **SMALL)
        table = table.copy()
    found = jc.scgf(poisson, "activity", 0.3, **SMALL).value
    assert kept and found == pytest.approx(2 * np.expm1(0.3), 1e-5)


@pytest.mark.every_stack
def test_a_model_that_a_users_own_program_holds_keeps_its_64_bits():
    model = jc.JumpProcess.from_matrix([[0, 0.1], [0.1, 0]])
    kept = jax.jit(lambda state: model.rates(state))
    assert kept(0).dtype == np.float32
    assert jc.exact.scgf(model, "activity", 0.3) == pytest.approx(0.1 * np.expm1(0.3), 1e-12)


def test_a_sweep_whose_models_share_a_variable_is_refused():
    shared = {}

    def factory(rate):
        shared["rate"] = rate
        return flipper(lambda s: 1.0 * shared["rate"])

    with pytest.raises(ValueError, match=r"made for \{'rate': 1\} changed"):
        jc.sweep(factory, "activity", 0.1, {"rate": [1, 2]})


def test_exact_answers_compile_once(compilations):
    for model, observable in ((queue, served), (jc.models.east(4, 0.3), "activity")):
        first = jc.exact.scgf(model, observable, 0.5)
        before = compilations()
        assert jc.exact.scgf(model, observable, 0.5) == first and compilations() == before


@pytest.mark.slow
def test_training_compiles_once_and_its_guide_keeps_its_values(compilations):
    scale, step = 1.0, 0.03
    family = jc.Guide(lambda table, x: scale * table[x], np.zeros(3))
    optimizer = optax.adam(lambda count: step)
    learn = functools.partial(
        jc.learn_guide,
        triangle,
        winding,
        0.6,
        family=family,
        optimizer=optimizer,
        rounds=2,
        steps=20,
    )
    first = learn()
    before = compilations()
    np.testing.assert_array_equal(learn().parameters, first.parameters)
    assert compilations() == before and first.helps
    scale, step = 2.0, 0.0
    np.testing.assert_array_equal(first.log_r(triangle, np.arange(3)), first.parameters[0])
    with pytest.warns(UserWarning, match="does not help"):
        assert not learn().parameters.any()
