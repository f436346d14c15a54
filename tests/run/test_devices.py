"""Four virtual devices, in one process and in two."""

import json
import socket

import numpy as np
import pytest
from support import ROOT, output_of, particle_systems, python, small_inclusion

import jaxclone as jc


@pytest.mark.parametrize("processes", [pytest.param(1, marks=pytest.mark.slow), 2])
@pytest.mark.slow
@pytest.mark.unreliable
def test_many_devices_give_one_devices_results(processes, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    script = ROOT / "tests" / "run" / "devices_child.py"
    children = [python(script, tmp_path, processes, rank, port) for rank in range(processes)]
    try:
        outputs = [child.communicate(timeout=400) for child in children]
    finally:
        for child in children:
            child.kill()
    assert all(child.returncode == 0 for child in children), outputs
    reports = [json.loads(out.splitlines()[-1]) for out, _ in outputs]
    assert all(report == reports[0] for report in reports)
    assert reports[0]["shares"] == {"None": [4, 0.25], "True": [4, 0.25]}
    assert ["cloning" in err for _, err in outputs] == [True, False][:processes]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run", "sharded0", "spread0"]

    # Random numbers belong to clones, not to devices, so every layout simulates the same run.
    settings = {"clones": 250, "time": 30.0}
    alone = jc.scgf(small_inclusion, "current", [-0.4, 0.1, 0.5], replicas=2, **settings)
    np.testing.assert_allclose(
        jc.load(tmp_path / "spread0").series[..., :4], alone.series[..., :4], rtol=0.02
    )
    resumed = jc.scgf(
        small_inclusion, "current", alone.k, replicas=2, checkpoint=tmp_path / "run", **settings
    )
    assert resumed.value.tolist() == reports[0]["values"]
    sharded = jc.load(tmp_path / "sharded0")
    np.testing.assert_allclose(
        sharded.series[0, :4],
        jc.scgf(small_inclusion, "current", [0.5, 0], **settings).series[0, 0, :4],
        rtol=0.02,
    )
    ticking = jc.scgf(small_inclusion, "current", 0.5, engine="uniformized", **settings)
    np.testing.assert_allclose(reports[0]["ticking"], ticking.series[0, :4], rtol=0.02)
    diffusing = jc.scgf(jc.models.driven_particle(), "current", 0.5, self_check=False, **settings)
    np.testing.assert_allclose(reports[0]["diffusing"], diffusing.series[0, :4], rtol=1e-3)
    assert reports[0]["meshes"] == [4, 4, 4]
    np.testing.assert_allclose(reports[0]["systems"], particle_systems(), rtol=1e-3)
    assert abs(sharded.value - 3.8466990006) < 4 * sharded.stderr < 0.2
    assert sharded.population.shape == (1, 250, 5) and np.all(sharded.population.sum(axis=-1) == 6)


@pytest.mark.slow
@pytest.mark.every_stack
def test_arrays_that_are_committed_to_another_device_change_no_answer():
    printed = output_of(python(ROOT / "tests" / "run" / "committed_child.py"))
    free, committed = json.loads(printed.splitlines()[-1])
    assert committed == free and committed["guided"]
