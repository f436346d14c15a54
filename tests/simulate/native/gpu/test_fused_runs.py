"""Whole runs with ``loop="native"`` on a GPU, or on a CPU that passes for one."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    assert_within,
    in_tiers,
    output_of,
    python,
    small_inclusion,
    triangle,
    winding,
)

import jaxclone as jc
from jaxclone import device_check
from jaxclone.simulate.native.gpu import driver, kernels

m = jc.models
#: On a GPU the second is the default.
FUSED = {"loop": "native", "batched": True}
K, SIZES = [-0.4, 0.5], {"clones": 500, "time": 100.0}
_clusters = jc.Guide(jc.guides.Clusters(2), jnp.array([0.0, 0.1, -0.1, 0.2]))
_slow_flip = jc.Rule([0, 1], lambda a, b: 1e-6 * (1 + a * b), lambda a, b: (1 - a, b))
CASES = {
    "tabled": (small_inclusion, "current", K, {}),
    "one word, in odd units": (
        jc.Lattice(9, [_slow_flip], lambda key: jnp.zeros(9, int)),
        ["activity", "occupation"],
        [[0.2, 3e-7], [-0.2, -2e-7]],
        {"time": 1e8},
    ),
    "a network": (m.reaction_network([[1], [-1]], [3.0, 1.0], [2], capacity=12), "activity", K, {}),
    "a matrix with a guide and another kernel": (
        triangle,
        winding,
        K,
        {"guide": lambda x: 0.3 * jnp.sin(x), "selection": jc.selection.Systematic(), "time": 400},
    ),
    "a lattice with a guide and a measure": (
        m.exclusion(9, 4, 0.7),
        "current",
        K,
        {"guide": _clusters, "measure": {"particles": jnp.sum}},
    ),
    "each side of a transition": (m.east(7, 0.3), "activity", [-0.3, 0.3], {"time": 600.0}),
}


@pytest.mark.parametrize("case", in_tiers(CASES, ["tabled"]))
def test_the_scgf_is_the_exact_one(gpu, case):
    *problem, options = CASES[case]
    result, truth = jc.scgf(*problem, **SIZES | FUSED | options), jc.exact.scgf(*problem)
    assert result.settings["loop"] == "native"
    assert_within(result.value - result.bias, truth, result.stderr, precise_to=0.03 * abs(truth))
    if "measure" in options:
        np.testing.assert_allclose(result.bulk["particles"], 4, rtol=1e-5)


@pytest.mark.slow
def test_models_with_different_channels_share_one_launch(stand_in):
    grid = {"sites": 9, "particles": 4, "p": [1.0, 0.7]}
    result = jc.sweep(m.exclusion, "current", K, grid, **SIZES, **FUSED)
    truth = [jc.exact.scgf(m.exclusion(9, 4, p), "current", K) for p in grid["p"]]
    assert_within(result.value - result.bias, truth, result.stderr, precise_to=0.01)
    assert {launch.grid[1] for launch in stand_in.launches} == {4}


@pytest.mark.slow
def test_a_checkpoint_resumes_on_a_cpu_and_back(gpu, tmp_path, monkeypatch):
    def run(time, **options):
        sizes = SIZES | {"time": time, "burn_in": 10.0, "checkpoint": tmp_path / "run"}
        return jc.scgf(small_inclusion, "current", K, **sizes, **options)

    first = run(60.0, **FUSED)
    with monkeypatch.context() as patch, jax.default_device(jax.devices("cpu")[0]):
        patch.setattr(driver, "PLATFORM", "gpu")
        np.testing.assert_array_equal(run(60.0).value, first.value)
        second = run(120.0)
    third, truth = run(180.0, **FUSED), jc.exact.scgf(small_inclusion, "current", K)
    assert second.settings["loop"] == "native" and first.jumps < second.jumps < third.jumps
    assert_within(third.value - third.bias, truth, third.stderr, precise_to=0.01)


DEVICES = """
import json, jax
jax.config.update("jax_num_cpu_devices", 2)
from simulate.native.gpu import stand_in, test_fused_runs as t
driver, found = stand_in.install(), {}
for sharded in (False, True):
    driver.reset()
    result = t.jc.scgf(t.small_inclusion, "current", t.K, shard_clones=sharded, **t.SIZES | t.FUSED)
    found[sharded] = result.series[:, 0, :3].tolist(), driver.launches[0].grid
print(json.dumps(found))
"""


@pytest.mark.slow
def test_two_devices_make_the_run_of_one(stand_in):
    child = python("-c", DEVICES, JAX_PLATFORMS="cpu")
    alone = jc.scgf(small_inclusion, "current", K, **SIZES | FUSED)
    found = json.loads(output_of(child))
    assert found["false"][1] == [8, 1, 64] and found["true"][1] == [4, 1, 64]
    for series, _ in found.values():
        np.testing.assert_allclose(series, alone.series[:, 0, :3], rtol=0.02)


@pytest.mark.slow
@pytest.mark.unreliable
def test_the_array_program_takes_over_beyond_the_table(gpu):
    rise = jc.Rule([0], lambda a: 1.0, lambda a: (a + 1000,))
    model = jc.Lattice(2, [rise], lambda key: jnp.zeros(2, int), levels=None)
    with pytest.warns(UserWarning, match="left the table's range.*the array program runs"):
        result = jc.scgf(model, "activity", 0.5, clones=16, time=300.0, **FUSED)
    assert result.value == pytest.approx(2 * np.expm1(0.5), rel=1e-5)


def small_run(**options):
    return jc.scgf(small_inclusion, "current", K, **SIZES | {"batched": True} | options)


@pytest.mark.slow
def test_a_gpu_runs_the_array_program_unless_asked_and_says_when_it_must(stand_in, monkeypatch):
    usual = small_run()
    assert usual.settings["loop"] == "array"

    def no_library():
        raise OSError("libcuda.so.1: cannot open shared object file")

    stand_in.failing["cuInit"] = 100
    for library, cause in (
        (lambda: stand_in, "cuInit gave the CUDA error 100"),
        (no_library, "libcuda.so.1: cannot open"),
        (object, "cuLibraryLoadData"),  # A driver for CUDA 11 lacks it.
    ):
        monkeypatch.setattr(driver, "_library", library)
        with pytest.warns(UserWarning, match=f"{cause}.*so the array program runs"):
            result = small_run(loop="native")
        assert result.settings["loop"] == "array" and np.array_equal(result.value, usual.value)
    assert not stand_in.launches


@pytest.mark.slow
@pytest.mark.parametrize("refusing", ["cuLibraryLoadData", "cuKernelGetAttribute"])
def test_a_kernel_that_fails_to_load_gives_way_to_the_array_program(
    stand_in, monkeypatch, refusing
):
    monkeypatch.setattr(kernels, "_loaded", {})
    stand_in.failing[refusing] = 218
    with pytest.warns(UserWarning, match=f"{refusing} gave the CUDA error 218") as warned:
        result = small_run(loop="native")
    truth = jc.exact.scgf(small_inclusion, "current", K)
    assert len(warned) == 1 and result.settings["loop"] == "array" and not stand_in.launches
    assert_within(result.value - result.bias, truth, result.stderr, precise_to=0.01)


@pytest.mark.slow
def test_a_launch_that_fails_is_an_error_that_names_the_way_out(stand_in):
    stand_in.failing["cuLaunchKernel"] = 701
    with pytest.raises(Exception, match=r"701 is the CUDA error.*pass loop='array'"):
        small_run(loop="native")


def test_what_no_kernel_serves_is_refused(stand_in):
    wide = jc.Rule(range(21), lambda *n: 1.0, lambda *n: (1 - n[0], *n[1:]))
    rejection = {"engine": "event", "selection": jc.selection.Rejection()}
    for model, options, needed in (
        (small_inclusion, rejection, "engine='lockstep' on a GPU"),
        (jc.Lattice(30, [wide], lambda key: jnp.zeros(30, int)), {}, "patterns fit in a table"),
        (small_inclusion, {"guide": jnp.sum}, "no guide, or one of pairs"),
    ):
        with pytest.raises(ValueError, match=f"loop='native' needs .*{needed}"):
            jc.scgf(model, "activity", 0.1, **FUSED, **options)


@pytest.mark.slow
@pytest.mark.parametrize("case", list(device_check.kernel_cases()), ids=lambda case: case.title)
def test_each_kernel_passes_the_device_check(gpu, case, capsys):
    fewer = case._replace(options=case.options | {"clones": 256, "replicas": 1})
    assert device_check._verdicts([fewer]) == [True], capsys.readouterr().out


@pytest.mark.slow
def test_the_device_check_tries_the_kernels_in_a_child_process(stand_in, monkeypatch, capfd):
    def printed_with(*child):
        monkeypatch.setattr(device_check, "_CHILD", child)
        assert device_check.check()  # The kernels do not count, as they run only on request.
        return capfd.readouterr().out

    monkeypatch.setattr(device_check, "cases", list)
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    # The real child has no stand-in, and so no kernels.
    printed = printed_with(*device_check._CHILD)
    assert printed.count("FAIL: ValueError") == 7 and "The fused kernels FAILED" in printed
    assert "The fused kernels passed" in printed_with("-c", "pass")
    assert "The fused kernels FAILED" in printed_with("-c", "import os; os._exit(139)")
    monkeypatch.setattr(device_check, "_CHILD_SECONDS", 0.1)
    assert "timed out" in printed_with("-c", "import time; time.sleep(60)")
