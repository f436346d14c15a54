"""Diffusions against closed forms and diagonalisation."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driven import OU, area, on_a_ring, ou_square, rotating, rotating_area
from support import assert_unbiased, assert_within

import jaxclone as jc
from jaxclone._core.tracing import jaxprs

slow = pytest.mark.slow


def run(*arguments, **options):
    return jc.scgf(*arguments, **{"self_check": False, "time": 200.0} | options)


@pytest.mark.every_stack
def test_the_square_of_an_ou_process():
    k = np.array([-1.0, 0.25])
    for dt in (0.3, 0.02):
        result = run(OU(dt=dt), "square", k, time=600.0)
        assert_within(result.value, ou_square(k, dt), result.stderr, precise_to=2e-3)
    assert result.jumps == pytest.approx(2 * 1024 * 600 / 0.02, rel=1e-4)
    # Far fewer than one for each clone and step.
    assert result.selections.max() < 1024 * 600
    slope = (ou_square(k + 1e-5, dt) - ou_square(k - 1e-5, dt)) / 2e-5
    assert_within(result.mean, slope, result.mean_stderr, precise_to=0.02)


@slow
def test_a_guide_changes_only_the_variance_at_any_step():
    result = run(OU(dt=0.4), "square", 0.3, guide=lambda x: 0.2 * x**2 + 0.3 * jnp.sin(x), time=2e3)
    assert_within(result.value, ou_square(0.3, 0.4), result.stderr, precise_to=1e-3)


@slow
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.unreliable
def test_the_normaliser_is_unbiased_where_the_time_is_no_multiple_of_dt(batched):
    model = jc.Diffusion(lambda key: 0, lambda x: 0.3, 0.7, dt=0.25)
    both = jc.Observable(per_displacement=lambda x: 1.0, per_time=lambda x: x)
    result = run(model, both, 0.8, time=1.1, clones=4, replicas=4000, batched=batched)
    # The burn-in ends at 0.22, which cuts the first step.
    steps = np.array([0.22, 0.25, 0.25, 0.25, 0.13])
    levers = 0.8 * (1 + 1.1 - steps.cumsum() + steps / 2)
    truth = np.exp(np.sum(0.3 * levers * steps + 0.49 * levers**2 * steps / 2))
    assert_unbiased(np.exp(result.log_normalizer), truth, precise_to=0.02)


@slow
def test_the_area_of_a_rotating_process():
    k = [-1.0, 0.4]
    result = run(rotating(dt=0.002), area, k)
    assert_within(result.value, rotating_area(k), result.stderr, precise_to=2e-3)


@slow
@pytest.mark.parametrize("double", [False, pytest.param(True, marks=slow)])
def test_entropy_production_with_multiplicative_noise(double, request):
    if double:
        request.getfixturevalue("x64")
    model = jc.Diffusion(
        lambda key: 0, lambda x: 1 + jnp.sin(x), lambda x: 1 + jnp.cos(x) / 3, 0.002, wrap=2 * np.pi
    )
    k = np.array([-1.3, -0.5, 0.3])
    result = run(
        model, jc.observables.entropy_production(model), k, keep_population=True, clones=2048
    )

    def noise(x):
        return 1 + np.cos(x) / 3

    def force(x):
        return 2 * (1 + np.sin(x) + noise(x) * np.sin(x) / 3) / noise(x) ** 2

    truth = on_a_ring(k, lambda x: 1 + np.sin(x), noise, force)
    assert truth[0] == pytest.approx(truth[2])
    assert_within(result.value, truth, result.stderr, precise_to=0.01)
    assert result.population.min() >= 0 and result.population.max() <= 2 * np.pi + 1e-6
    # Their mean is the growth rate, at every moment.
    terms = (result.weights * result.potentials)[:, 0]
    # Copies of one ancestor count as one: allow for about four of each.
    assert_within(terms.mean(axis=1), truth, 2 * terms.std(axis=1) / 2048**0.5, precise_to=0.2)


@slow
def test_the_driven_particle():
    k = [-1.0, 0.5]
    result = run(jc.models.driven_particle(0.8, 1.2, 0.9, dt=0.004), "current", k, clones=4096)
    truth = on_a_ring(k, lambda x: 0.8 + 1.2 * np.sin(x), lambda x: 0.9, lambda x: 1.0)
    assert_within(result.value, truth, result.stderr, precise_to=2e-3)


@slow
@pytest.mark.parametrize("size", [3, 20])
def test_a_noise_matrix_a_pytree_state_and_several_observables(size):
    noise = np.random.default_rng(1).normal(size=(size + 1, size)) / size**0.5
    model = jc.Diffusion(
        lambda key: {"a": 0.0, "b": jnp.zeros(size)},
        lambda x: {"a": -x["a"], "b": -2 * x["b"]},
        noise,
        dt=0.05,
    )
    both = [jc.Observable(per_time=lambda x: x["a"]), jc.Observable(per_time=lambda x: x["b"][-1])]
    result = run(model, both, [0.3, -0.5])
    truth = np.sum((0.3 * noise[0] - 0.25 * noise[-1]) ** 2) / 2
    assert_within(result.value, truth, result.stderr, precise_to=0.05 * truth)


@slow
def test_active_particles():
    free = jc.models.active_brownian(12, diffusion=0.1, speed=2.0, stiffness=0.0, dt=0.002)
    result = run(free, "active_work", -0.3, clones=64, time=4.0)
    # Within a step the heading turns by a little.
    assert result.value == pytest.approx(12 * (-0.3 + 0.09 * 0.1 / 4), rel=1e-3)
    crowded = jc.models.active_brownian(12, density=0.6, dt=0.002)
    result = run(crowded, "active_work", 0.0, clones=64, time=20.0, keep_population=True)
    assert 0.3 < result.mean / 12 < 0.85
    side, places = (12 * np.pi / 4 / 0.6) ** 0.5, result.population[0, :, :2]
    apart = (places[..., None] - places[..., None, :] + side / 2) % side - side / 2
    assert (np.hypot(apart[:, 0], apart[:, 1]) + np.eye(12)).min() > 0.7


@slow
def test_a_periodic_force():
    model = jc.Diffusion(
        lambda key: 0, lambda x, t: 1.5 * jnp.cos(0.7 * t) - x, 1.0, 0.005, time_dependent=True
    )
    response = jc.Observable(per_time=lambda x, t: x * jnp.cos(0.7 * t), time_dependent=True)
    result = run(model, response, 0.6, time=70.0)
    assert result.settings["period"] == pytest.approx(2 * np.pi / 0.7)
    assert_within(result.value, (0.45 + 0.09) / 1.49, result.stderr, precise_to=3e-3)


@slow
def test_a_long_run_keeps_its_digits():
    model = jc.Diffusion(lambda key: 1e7, lambda x: 0.3, 1.0, dt=0.013)
    result = run(model, jc.Observable(per_displacement=lambda x: 1), 0.7, clones=4, time=1e5)
    assert_within(result.value, 0.21 + 0.245, result.stderr, precise_to=1e-5)
    stuck = jc.Diffusion(lambda key: 1e7, jnp.sin, 1.0, dt=0.013)
    with pytest.raises(ValueError, match="rounding spoils its steps; pass wrap="):
        run(stuck, jc.Observable(per_displacement=lambda x: 1), 0.7, clones=4)


def test_a_step_exports_with_loops_of_fixed_length():
    model = jc.models.driven_particle()

    def step(k, key):
        population = jc.init(model, "current", k, clones=256, key=key)
        return jc.step(model, "current", k, population)[0].log_normalizer

    arguments, whole = (jnp.zeros(4), jnp.zeros((4, 2), jnp.uint32)), jax.jit(jax.vmap(step))
    text = jax.export.export(whole, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert not re.search("callback|f64|custom_call", text)
    equations = jaxprs.equations(whole.trace(*arguments).jaxpr)
    loops = [x.primitive.name for x in equations if "ticks" in str(x.source_info.name_stack)]
    assert "scan" in loops and not {"while", "cond"} & set(loops)
