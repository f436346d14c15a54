"""Slips in stating a model, each of which would give a wrong number without a word."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import assert_within

import jaxclone as jc

POSITION = jc.Observable(per_time=jnp.sum)
SMALL = {"clones": 64, "time": 5.0}


def with_inertia(noise, **more):
    def drift(s):
        return {"x": s["v"], "v": -s["x"] - 2 * s["v"]}

    return jc.Diffusion(lambda key: {"x": 0.0, "v": 0.0}, drift, noise, 0.01, **more)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("noise", with_inertia([0.0, 1.0])),
        ("noise", with_inertia(lambda s: jnp.array([0.0, 1.0]))),
        ("wrap", with_inertia(1.0, wrap=[2 * np.pi, np.inf])),
    ],
)
def test_a_list_is_not_matched_to_keys_that_jax_reorders(name, model):
    with pytest.raises(ValueError, match=rf"{name} is a list .* \['x', 'v'\].* as a dict"):
        jc.scgf(model, jc.Observable(per_time=lambda s: s["x"]), 0.5, **SMALL)


@pytest.mark.slow
def test_a_noise_for_each_key_gives_the_right_value():
    model, x = with_inertia({"x": 0.0, "v": 1.0}), jc.Observable(per_time=lambda s: s["x"])
    result = jc.scgf(model, x, 0.5, time=400.0, self_check=False)
    assert_within(result.value, 0.125, result.stderr, precise_to=3e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jc.Diffusion(lambda key: 0.0, lambda t, y: t, 1.0, 0.01, time_dependent=True),
        lambda: jc.JumpProcess(
            jnp.zeros_like, lambda t, n: n, max, rate_bound=1, time_dependent=True
        ),
        lambda: jc.MarkovChain(jnp.zeros_like, lambda key, time, x: x, time_dependent=True),
        lambda: jc.Observable(lambda t, state, event: t, time_dependent=True),
    ],
)
def test_a_time_that_does_not_come_last_is_pointed_out(make):
    with pytest.warns(UserWarning, match="gets the time as its last argument; move t"):
        make()


@pytest.mark.filterwarnings("error")
def test_a_state_may_be_called_t():
    model = jc.Diffusion(lambda key: 0.0, lambda t, time: -t, 1.0, 0.01, time_dependent=True)
    assert model.at(3.0).drift_at(jnp.array(2.0)) == -2


@pytest.mark.parametrize("name", ["drift", "noise"])
def test_a_complex_function_of_a_diffusion_is_refused(name):
    parts = {"drift": lambda z: -z, "noise": 1.0} | {name: lambda z: (-1 + 2j) * z}
    with pytest.raises(ValueError, match=f"{name} returned complex.*real and imaginary parts"):
        jc.scgf(jc.Diffusion(lambda key: 0.0, **parts, dt=0.01), POSITION, 0.5)


@pytest.mark.parametrize("start", [3, -1])
@pytest.mark.parametrize("kind", [jc.JumpProcess, jc.MarkovChain])
def test_a_start_that_is_no_row_of_the_matrix_is_refused(kind, start):
    model = kind.from_matrix([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]])
    for ask in jc.scgf, jc.exact.finite_time:
        with pytest.raises(ValueError, match=f"start has the state {start}, which is outside"):
            ask(model, POSITION, 0.2, start=start, time=50)


@pytest.mark.slow
def test_a_complex_state_can_be_a_start():
    """A step turns the phase by a right angle, or leaves it."""

    def step(key, z):
        return jnp.where(jax.random.bernoulli(key), 1j * z, z).astype(jnp.complex64)

    chain = jc.MarkovChain(lambda key: jnp.complex64(1), step)
    height = jc.Observable(per_time=jnp.imag)
    tail = jc.probability(chain, height, above=0.75, time=2, start=1j, clones=256)
    assert_within(tail.value, 0.5, tail.stderr, precise_to=0.01)


@pytest.mark.slow
def test_a_drift_that_is_nan_at_the_start_blames_the_start():
    drift = jax.grad(lambda x: -(jnp.linalg.norm(x) ** 2) / 2)
    model = jc.Diffusion(lambda key: jnp.zeros(2), drift, 1.0, dt=0.01)
    with pytest.raises(ValueError, match=r"drift is NaN or infinite at the start.*no dt can help"):
        jc.scgf(model, POSITION, 0.5, **SMALL)


@pytest.mark.every_stack
def test_a_function_that_numba_compiles_is_refused_by_name():
    numba = pytest.importorskip("numba")
    model = jc.Diffusion(lambda key: 0.0, numba.njit(lambda x: -x), 1.0, dt=0.01)
    with pytest.raises(TypeError, match=r"The function drift .*Numba.*jnp"):
        jc.scgf(model, POSITION, 0.5)


def test_a_rounded_table_is_told_from_a_transposed_one():
    with pytest.raises(ValueError, match=r"sums to 0.9998; .* divide each row by its sum"):
        jc.MarkovChain.from_matrix([[0.9123, 0.0875], [0.25, 0.75]])
    with pytest.raises(ValueError, match="transpose P"):
        jc.MarkovChain.from_matrix([[0.99, 0.02], [0.01, 0.98]])


@pytest.mark.slow
@pytest.mark.unreliable
@pytest.mark.parametrize(
    "model",
    [
        jc.MarkovChain(jax.random.uniform, lambda key, x: 3.9 * x * (1 - x)),
        jc.Diffusion(jax.random.uniform, jnp.sin, 0.0, 0.1),
    ],
    ids=["chain", "diffusion"],
)
def test_copies_that_never_part_are_pointed_out(model):
    with pytest.warns(UserWarning, match="copies of a clone never part"):
        jc.scgf(model, POSITION, 1.0, clones=64, time=50, self_check=False)


@pytest.mark.slow
@pytest.mark.unreliable
def test_a_function_of_an_angle_that_does_not_repeat_is_pointed_out(recwarn):
    model = jc.Diffusion(lambda key: 0.0, lambda a: -jnp.sin(a), 0.3, 0.01, wrap=2 * np.pi)
    centred = jc.Observable(per_time=lambda a: ((a + np.pi) % (2 * np.pi) - np.pi) ** 2)
    result = jc.scgf(model, centred, -0.5, clones=512, time=40.0, self_check=False)
    assert_within(result.value, -0.02249, result.stderr, precise_to=5e-4)
    assert not any("does not repeat" in str(each.message) for each in recwarn)
    with pytest.warns(UserWarning, match="the observable does not repeat after wrap"):
        jc.scgf(model, jc.Observable(per_time=jnp.square), -0.5, self_check=False, **SMALL)


def test_entropy_production_needs_a_noise_in_every_direction():
    def model(noise):
        return jc.Diffusion(lambda key: jnp.zeros(2), lambda x: -x, noise, dt=0.01)

    for noise in lambda x: jnp.array([[0.7], [0.3]]), lambda x: jnp.outer(x, x):
        with pytest.raises(ValueError, match="function noise does not reach every direction"):
            jc.observables.entropy_production(model(noise))
    assert jc.observables.entropy_production(model(lambda x: jnp.diag(x) * 1e-9)).per_displacement


@pytest.mark.slow
@pytest.mark.unreliable
@pytest.mark.parametrize("kind", [jc.JumpProcess, jc.MarkovChain])
def test_one_long_row_takes_no_more_memory_than_its_entries(kind):
    """A star. From the hub the walk leaves at the rate 1, and from a leaf it comes back."""
    leaves, hub = np.arange(1, 2000), np.zeros(1999, int)
    entries = np.r_[np.full(1999, 1 / 1999), np.ones(1999)]
    model = kind.from_matrix(
        scipy.sparse.csr_array((entries, (np.r_[hub, leaves], np.r_[leaves, hub])))
    )
    assert sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(model)) < 4e5
    odd = jc.Observable(lambda x, y: y % 2)
    gain = np.log1p(np.expm1(1) * 1000 / 1999) / 2
    truth = gain if kind is jc.MarkovChain else np.expm1(gain)
    assert jc.exact.scgf(model, odd, 1.0) == pytest.approx(truth, rel=1e-6)
    result = jc.scgf(model, odd, 1.0, clones=256, time=100, self_check=False)
    assert result.value == pytest.approx(truth, abs=max(4 * result.stderr, 1e-5))
