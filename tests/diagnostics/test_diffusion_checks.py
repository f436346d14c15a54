"""Infinite SCGFs, the time step, other wells, and the drivers on a diffusion."""

import jax.numpy as jnp
import numpy as np
import pytest
from driven import OU, area, ou_square, rotating
from support import assert_within

import jaxclone as jc
from jaxclone.diagnostics.domain import domain_of
from jaxclone.run.request import Request
from jaxclone.simulate.problems import Problems

slow = pytest.mark.slow
POSITION = jc.Observable(per_time=lambda x: x)


@slow
def test_the_step_and_the_domain_are_reported(tmp_path):
    k = np.array([-1.0, 0.0, 0.2, 0.47, 0.52, 8.0])
    with pytest.warns(
        jc.ReliabilityWarning, match=r"(?s)lower dt.*k=0.52; k=8: the SCGF is infinite"
    ):
        result = jc.scgf(OU(dt=0.04), "square", k, time=400.0)
    assert result.causes[[0, 1, 2, 4, 5]].tolist() == [
        "timestep",
        "",
        "timestep",
        *["infinite"] * 2,
    ]
    assert "edge" in result.causes[3] and np.all(result.value[4:] == np.inf)
    bias = ou_square(k[:3], 0.04) - ou_square(k[:3])
    # From longer steps, the estimate also has some of the next order.
    errors = result.dt_bias_stderr[:3] + 0.03 * abs(bias) + 1e-12
    assert_within(result.dt_bias[:3], bias, errors, precise_to=8e-4)
    assert jc.scgf(OU(dt=0.001), "square", [-1.0, 0.2], time=40.0).reliable.all()
    assert result.rate_function().k.size == 4 and result.plot().has_data()
    result.save(tmp_path / "saved")
    assert jc.load(tmp_path / "saved").to_csv() == result.to_csv()
    with pytest.raises(ValueError, match=r"infinite at k=0\.6"):
        jc.trajectories(OU(), "square", 0.6, time=100.0)


def underdamped():
    return jc.Diffusion(
        lambda key: jnp.zeros(2), lambda x: jnp.array([x[1], -x[0] - x[1]]), [0, 1], 0.01
    )


def root_noise():
    return jc.Diffusion(lambda key: 1, lambda x: 1 - x, lambda x: jnp.maximum(x, 0) ** 0.5, 0.01)


def conserved():
    return jc.Diffusion(lambda key: jnp.zeros(2), lambda x: (x[::-1] - x) / 2, [[1], [-1]], 0.01)


@slow
@pytest.mark.parametrize(
    ("model", "observable", "finite", "infinite"),
    [
        (rotating(), area, [-4.7, 0.81], [-4.95, 0.85]),
        # At its resonance, |response|^2 is 4/3.
        (underdamped(), jc.Observable(per_time=lambda x: x[0] ** 2), [-9, 0.365], [0.385]),
        (root_noise(), POSITION, [-5, 0.48], [0.55]),
        (conserved(), jc.Observable(per_time=lambda x: x @ x), [0.24], [0.26]),
        (OU(), jc.Observable(per_time=lambda x: x**3), [0], [-0.01, 0.01]),
        (OU(), jc.Observable(per_time=lambda x: jnp.minimum(x**2, 100)), [3], []),
        (OU(), "position", [-1e3, 1e3], []),
        (jc.models.double_well(), "square", [100], []),
        (jc.Diffusion(lambda key: 1, lambda x: -x, lambda x: x / 2, 0.01), POSITION, [-1], [0.2]),
    ],
)
def test_domains(model, observable, finite, infinite):
    problems = Problems(Request.read(model, observable, finite + infinite).problem())
    found = domain_of(problems, 100.0).infinite
    assert found.tolist() == [False] * len(finite) + [True] * len(infinite)


@slow
def test_a_step_that_blows_up_is_an_error_or_is_shortened():
    with pytest.raises(ValueError, match=r"blew up.* a smaller dt than 0\.5"):
        jc.scgf(jc.models.double_well(dt=0.5), "square", -0.2, clones=256)
    result = jc.scgf(jc.models.double_well(dt=0.5), "square", -0.2, tolerance=4e-3)
    x = np.linspace(-4, 4, 801)
    # As a Schroedinger operator.
    wells = ((x - x**3) ** 2 + 1 - 3 * x**2) / 2 + 0.2 * x**2 + 1e4
    truth = -np.linalg.eigvalsh(np.diag(wells) - 5e3 * (np.eye(801, k=1) + np.eye(801, k=-1)))[0]
    assert result.reliable and abs(result.value - truth) < 4e-3 and result.settings["dt"] < 0.04


@slow
def test_a_step_that_leaves_the_domain_names_the_function():
    model = jc.Diffusion(lambda key: 1, lambda x: 1 - x, jnp.sqrt, 0.05)
    with pytest.raises(ValueError, match=r"noise is NaN or infinite in the state -"):
        jc.scgf(model, POSITION, -0.2)


@slow
@pytest.mark.unreliable
def test_a_wall_has_a_bias_like_the_root_of_dt():
    model = jc.Diffusion(lambda key: 0, lambda x: 0, 1.0, 0.002)
    result = jc.feynman_kac(model, lambda x: jnp.where(abs(x) < 1, 0, -jnp.inf), time=300.0)
    assert result.causes == "timestep"
    errors = np.hypot(2 * result.stderr, result.stderr) + 0.03 * result.run.dt_bias
    assert_within(result.value - result.run.dt_bias, -(np.pi**2) / 8, errors, precise_to=0.01)


@slow
@pytest.mark.unreliable
def test_a_better_well_is_flagged_and_found():
    model = jc.Diffusion(lambda key: -1, lambda x: x - x**3, 0.1, 0.01)
    result = jc.scgf(model, POSITION, [-0.1, 0.1])
    assert result.causes.tolist() == ["", "trapped"] and 0.05 < result.floor[1] < result.value[0]
    found = jc.scgf(model, POSITION, [-0.1, 0.1], tolerance=1e-3)
    assert found.reliable.all() and abs(found.value - result.value[0]).max() < 1e-3


@slow
@pytest.mark.unreliable
def test_a_tolerance_chooses_the_step_and_a_guide_at_the_edge():
    k = np.array([0.0, 0.47, 0.6])
    result = jc.scgf(OU(dt=0.1), "square", k, tolerance=3e-3)
    assert result.causes.tolist() == ["", "", "infinite"] and result.settings["guided"][1]
    assert abs(result.value[1] - ou_square(0.47)) < min(3e-3, 4 * result.stderr[1])
    assert result.k.tolist() == k.tolist() and result.settings["dt"][1] < 0.01
    # Here the step is cut again once the guide is in use.
    assert jc.scgf(OU(dt=0.05), "square", [-0.5, 0.47], tolerance=5e-3).reliable.all()
    poor = jc.scgf(OU(dt=0.1), "square", -1.0, tolerance=1e-5, budget=1e8)
    assert poor.causes == "budget" and abs(poor.value - ou_square(-1)) < 4 * poor.stderr < 0.04


@slow
@pytest.mark.unreliable
def test_a_sweep_resumes_and_extends_from_its_checkpoints(tmp_path):
    def model(gamma):
        return jc.Diffusion(lambda key: 0, lambda x: -gamma * x, 1.0, 0.1)

    def run(**changes):
        options = {"time": 200.0, "checkpoint": tmp_path / "run"} | changes
        square = jc.Observable(per_time=jnp.square)
        return jc.sweep(model, square, [-1.0], {"gamma": [1.0, 2.0]}, **options)

    first, plain = run(), run(checkpoint=None)
    assert first.to_csv() == plain.to_csv() == run().to_csv()
    longer = run(time=400.0)
    assert_within(longer.value[0], ou_square(-1, 0.1), longer.stderr[0], precise_to=2e-3)
    assert longer.dt_bias[0] == pytest.approx(ou_square(-1, 0.1) - ou_square(-1), rel=0.3)
    (tmp_path / "run").unlink()
    assert run(key=1).to_csv() == run(key=1, checkpoint=None).to_csv()


@slow
def test_trajectories_are_those_of_the_tilted_process():
    paths = jc.trajectories(
        OU(dt=0.05), "position", 0.5, time=30.0, frames=25, samples=64, replicas=64
    )
    means = paths.states[:, :16].mean(axis=1)
    assert_within(means.mean(), 0.5, means.std(ddof=1) / 8, precise_to=0.04)


@slow
@pytest.mark.unreliable
def test_the_mean_of_an_infinite_scgf_has_the_sign_of_k():
    negative = jc.Observable(per_time=lambda x: -jnp.sum(x**2))
    assert jc.scgf(OU(dt=0.1), negative, -0.6, clones=64).mean == -np.inf
    with pytest.warns(UserWarning, match="burn_in=0 is not used"):
        result = jc.scgf(OU(dt=0.1), negative, -0.6, tolerance=0.1, burn_in=0)
    assert (result.value, result.mean) == (np.inf, -np.inf)
