import gc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from support import assert_within, principal

import jaxclone as jc
from jaxclone.simulate.stepper import Stepper

GRID = {"sites": [6, 8], "particles": 3, "p": [0.5, 0.7, 1.0]}
SETTINGS = {"clones": 256, "time": 200.0}


@pytest.mark.slow
def test_a_grid_with_labels_csv_and_netcdf(tmp_path):
    result = jc.sweep(jc.models.exclusion, "current", [0.2, 0.5], GRID, replicas=2, **SETTINGS)
    assert result.value.shape == (2, 3, 2) and list(result.axes) == ["sites", "p", "k"]
    for sites, p in ((6, 1.0), (8, 0.5)):
        part, truth = (
            result.sel(sites=sites, p=p),
            jc.exact.scgf(jc.models.exclusion(sites, 3, p), "current", [0.2, 0.5]),
        )
        assert_within(part.value, truth, part.stderr, precise_to=0.003)
    result.to_csv(tmp_path / "sweep.csv")
    rows = np.genfromtxt(tmp_path / "sweep.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(rows["value"], result.value.ravel())
    assert rows["sites"].tolist() == [6] * 6 + [8] * 6
    result.to_netcdf(tmp_path / "sweep.nc")
    with xarray.open_dataset(tmp_path / "sweep.nc") as data:
        assert data["value"].sel(sites=8, p=0.7, k=0.5) == result.value[1, 1, 1]

    in_batches = jc.sweep(
        jc.models.exclusion, "current", [0.2, 0.5], GRID, replicas=2, memory=1e5, **SETTINGS
    )
    np.testing.assert_array_equal(in_batches.series, result.series)


def telegraph(up):
    return jc.JumpProcess(
        lambda key: 0, lambda x: jnp.array([jnp.where(x, 1.0, up)]), lambda x, e: 1 - x
    )


def truth(up, k=0.5):
    return principal([[-up, up * np.exp(k)], [np.exp(k), -1]])


def test_a_factory_of_closures_compiles_once(compilations, monkeypatch):
    monkeypatch.setattr(Stepper, "step", chex.assert_max_traces(Stepper.step, n=1))
    before, ups = compilations(), np.linspace(0.5, 3, 12)
    result = jc.sweep(telegraph, "activity", 0.5, {"up": ups}, **SETTINGS)
    assert compilations() - before < 12
    assert_within(result.value, list(map(truth, ups)), result.stderr, precise_to=0.01)


@pytest.mark.slow
@pytest.mark.unreliable
def test_a_hundred_calls_neither_recompile_nor_grow(compilations):
    def call(number):
        model = jc.models.exclusion(6, 3, p=0.5 + number / 400)
        jc.scgf(
            model, "current", [0.2, number / 100], clones=256, time=1.0 + number / 100, key=number
        )

    def held():
        gc.collect()
        return len(jax.live_arrays()), len(gc.get_objects())

    for number in range(20):
        call(number)
    programs, (arrays, objects) = compilations(), held()
    for number in range(100):
        call(number)
    assert compilations() == programs and held()[0] <= arrays and held()[1] < objects + 20_000


@pytest.mark.slow
def test_programs_follow_what_functions_compute_not_their_identity(monkeypatch):
    captured = {"up": 2.0}
    model = jc.JumpProcess(
        lambda key: 0, lambda x: jnp.array([jnp.where(x, 1.0, captured["up"])]), lambda x, e: 1 - x
    )
    jc.scgf(model, "activity", 0.5, **SETTINGS)
    with monkeypatch.context() as patch:
        patch.setattr(Stepper, "step", chex.assert_max_traces(Stepper.step, n=0))
        jc.scgf(telegraph(2.0), "activity", 0.5, **SETTINGS)
    captured["up"] = 5.0
    result = jc.scgf(model, "activity", 0.5, **SETTINGS)
    assert_within(result.value, truth(5.0), result.stderr, precise_to=0.02)
