"""Saved results and checkpoints."""

import dataclasses
import json
import os
import random
import shutil
import signal
import time
import zipfile

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.stats
from support import ROOT, assert_within, python, small_inclusion, triangle, winding

import jaxclone as jc
from jaxclone._core.storage import archive
from jaxclone.results.table import Diagnosed

FORMAT_1, FORMAT_2 = (ROOT / "tests" / f"format_{version}" for version in (1, 2))
FIXTURES = sorted((ROOT / "tests").glob("format_*/*"))
AR1 = jc.models.truncated_ar1()
RUN = {"k": [-0.4, 0.5], "clones": 256, "time": 50.0, "key": 3}


def run(**changes):
    return jc.scgf(**{"model": small_inclusion, "observable": "current"} | RUN | changes)


def without_additions(new, old):
    """A header's content, less the empty fields of later versions that the old one lacks."""
    if isinstance(new, dict):
        return {name: without_additions(part, old[name]) for name, part in new.items()}
    if not isinstance(new, list):
        return new
    added = [[name, None] for name in ("floor", "rival", "dt_bias", "dt_bias_stderr", "k_error")]
    kept = [part for part in new if part in old or part not in added]
    return [without_additions(*pair) for pair in zip(kept, old, strict=True)]


def assert_same(a, b):
    for name in ("value", "stderr", "log_normalizer", "series", "mean", "jumps", "selections"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))


@pytest.mark.parametrize(
    "path",
    [path for path in FIXTURES if path.suffix == ".npz"],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_every_format_opens_whole_and_saves_again(path, tmp_path):
    loaded = jc.load(path)
    assert str(loaded) == path.with_suffix(".txt").read_text()
    loaded.save(tmp_path / "again")
    with np.load(path) as old, np.load(tmp_path / "again") as new:
        contents = [json.loads(file["header"].tobytes())["content"] for file in (old, new)]
        if path.parent == FORMAT_1 and isinstance(loaded, jc.Guide):
            contents[0]["fields"] += [["phase", None], ["warm", False]]
        if (
            path.parent == FORMAT_1
            and isinstance(loaded, Diagnosed)
            and not isinstance(loaded, jc.Result)
        ):
            contents[0]["fields"] += [["causes", None]]
            assert loaded.reliable
        assert without_additions(contents[1], contents[0]) == contents[0]
        for name in set(old.files) - {"header"}:
            np.testing.assert_array_equal(old[name], new[name])


def test_every_kind_has_a_fixture():
    headers = b"".join(
        zipfile.ZipFile(path).read("header.npy") for path in FIXTURES if path.suffix != ".txt"
    )
    assert [kind for kind in archive._kinds if f'"kind": "{kind}"'.encode() not in headers] == []


def test_loaded_functions_work_once_attached():
    pair = jc.load(FORMAT_1 / "eigen.npz")
    with pytest.raises(ValueError, match="attach"):
        pair.eigenfunction(0.0)
    attached = pair.attach(AR1, lambda x: jnp.clip(x, -1, 1))
    assert attached.eigenfunction(pair.eigenmeasure, window=1).mean() == pytest.approx(1, abs=1e-4)
    own = jc.load(FORMAT_1 / "function_guide.npz")
    with pytest.raises(ValueError, match="with_function"):
        own.log_r(triangle, np.arange(3))
    assert own.with_function(lambda slope, x: slope * x).log_r(triangle, np.arange(3)).tolist() == [
        0,
        0.5,
        1,
    ]
    table = jc.load(FORMAT_1 / "table_guide.npz").log_r(triangle, np.arange(3))
    right = jc.exact.eigenvectors(triangle, winding, 0.6).log_right
    np.testing.assert_allclose(table - table[0], right - right[0], atol=1e-6)


@pytest.mark.every_stack
def test_a_format_1_checkpoint_extends(tmp_path):
    path = shutil.copy(FORMAT_1 / "inclusion.checkpoint", tmp_path)
    result = run(time=200.0, checkpoint=path)
    assert result.settings["burn_in"] == 10.0
    assert_within(result.value, [-0.9005142721, 3.8466990006], result.stderr, precise_to=0.02)


@pytest.mark.slow
def test_a_format_5_checkpoint_of_a_diffusion_extends(tmp_path):
    path = shutil.copy(ROOT / "tests" / "format_5" / "diffusion.checkpoint", tmp_path)
    model, options = jc.models.ornstein_uhlenbeck(dt=0.05), {"clones": 64, "self_check": False}
    result = jc.scgf(model, "position", 0.3, time=2000.0, checkpoint=path, **options)
    assert result.settings["burn_in"] == 4.0
    assert_within(result.value, 0.045, result.stderr, precise_to=0.002)


@pytest.mark.slow
def test_a_format_5_checkpoint_of_many_runs_resumes(tmp_path):
    """It was stored after Ctrl-C. A run that another release would not choose is made anew."""
    path = shutil.copy(ROOT / "tests" / "format_5" / "many_runs.checkpoint", tmp_path)
    walk = jc.models.random_walk(0.5)
    tail = jc.probability(
        walk, "displacement", above=0.5, time=40, clones=64, checkpoint=path, self_check=False
    )
    truth = scipy.stats.binom.logsf(30, 40, 0.5)
    assert_within(tail.log_value, truth, tail.relative_stderr, precise_to=0.06)


OPEN = jc.models.open_exclusion(8, 0.5, 0.9, 0.7, 0.1, 0.2)
STEPS = np.tril(np.ones((10, 10), int))[::3]


@pytest.mark.parametrize(
    ("path", "model", "states", "when_saved"),
    [
        (FORMAT_1 / "open_pairs_guide.npz", OPEN, STEPS[:3, :8], [-0.098980, -0.154570, -0.283485]),
        (FORMAT_2 / "open_pairs_guide.npz", OPEN, STEPS[:3, :8], [-0.091891, -0.125753, -0.267244]),
        (
            FORMAT_1 / "east_guide.npz",
            jc.models.east(10, 0.3),
            STEPS,
            [-5.306012, -2.266210, 0.821063, 2.514978],
        ),
        (
            FORMAT_2 / "sum_guide.npz",
            jc.models.zero_range(6, 7, 3.0, 0.9),
            np.array([[7, 0, 0, 0, 0, 0], [3, 0, 4, 0, 0, 0]]),
            [-3.186648, -1.337922],
        ),
        (
            ROOT / "tests" / "format_5" / "smooth_guide.npz",
            jc.models.ornstein_uhlenbeck(),
            np.array([-1.0, 0.0, 2.0]),
            [0.19571800529956818, -0.08065400272607803, 1.0244499444961548],
        ),
        (
            ROOT / "tests" / "format_6" / "nodes_guide.npz",
            jc.models.sis(nx.star_graph(5), 0.6, field=0.05),
            np.array([[1, 0, 0, 0, 0, 0], [0, 1, 1, 0, 0, 0]]),
            [0.361646, 0.592807],
        ),
    ],
)
def test_saved_guides_keep_their_meaning(path, model, states, when_saved):
    np.testing.assert_allclose(jc.load(path).log_r(model, states), when_saved, atol=1e-5)


@pytest.mark.slow
@pytest.mark.every_stack
def test_a_guided_format_1_checkpoint_extends(tmp_path):
    path = shutil.copy(FORMAT_1 / "guided.checkpoint", tmp_path)
    guide = jc.load(FORMAT_1 / "open_pairs_guide.npz")
    result = jc.scgf(OPEN, "current", 0.3, clones=32, time=400.0, guide=guide, checkpoint=path)
    assert result.settings["burn_in"] == 4.0
    assert_within(result.value, 0.2249958570, result.stderr, precise_to=3e-4)


@pytest.mark.slow
def test_a_format_2_checkpoint_of_a_bond_current_extends(tmp_path):
    swap = jc.Rule(
        (0, 1), lambda a, b: 1.0 * a * (1 - b), lambda a, b: (b, a), counts={"current": 1}
    )
    ring = jc.Lattice(4, [swap], lambda key: jnp.arange(4) % 2)
    asked = ring, jc.observables.bond_current(ring, 1), [0.0, 0.3]
    path = shutil.copy(FORMAT_2 / "bond.checkpoint", tmp_path)
    result = jc.scgf(*asked, clones=16, time=2000.0, checkpoint=path)
    assert result.settings["burn_in"] == 2.0
    assert_within(result.value, jc.exact.scgf(*asked), result.stderr, precise_to=0.002)


def test_bad_files_are_refused_and_left_alone(tmp_path, monkeypatch):
    result, path = run(), tmp_path / "result"
    result.save(path)
    assert_same(jc.load(path), result)
    assert jc.load(path).settings["seed"] == [0, 3] and "jax" in jc.load(path).settings["libraries"]
    whole, middle = path.read_bytes(), path.stat().st_size // 2
    monkeypatch.setattr(archive, "VERSION", archive.VERSION + 1)
    result.save(tmp_path / "newer")
    monkeypatch.undo()
    np.savez(tmp_path / "foreign.npz", x=np.ones(3))
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], object))
    for content, message in [
        (whole[:middle], "truncated"),
        (
            whole[:middle]
            + bytes(b ^ 1 for b in whole[middle : middle + 400])
            + whole[middle + 400 :],
            "damaged",
        ),
        (b"", "not a jaxclone file"),
        (b"k,value\n", "not a jaxclone file"),
        ((tmp_path / "foreign.npz").read_bytes(), "not a jaxclone file"),
        ((tmp_path / "pickled.npz").read_bytes(), "damaged"),
        ((tmp_path / "newer").read_bytes(), f"newer format version {archive.VERSION + 1}"),
    ]:
        path.write_bytes(content)
        for use in (jc.load, lambda path: run(checkpoint=path)):
            with pytest.raises(ValueError, match=message):
                use(path)
        assert path.read_bytes() == content


def test_a_finished_run_is_reused_extended_or_refused(tmp_path):
    path = tmp_path / "run"
    first = run(checkpoint=path)
    assert_same(first, run())
    assert_same(first, run(checkpoint=path))
    before = path.read_bytes()
    for changes, message in [
        ({"key": 4}, "key was"),
        ({"k": [-0.4, 0.6]}, "k was"),
        ({"clones": 300}, "clones was 256 and is 300"),
        ({"time": 40.0}, "time was 50.0"),
        ({"burn_in": 5.0}, "burn_in was 10.0"),
        ({"selection": jc.selection.Pairwise()}, r"selection was Residual\(\)"),
        ({"model": jc.models.inclusion(5, 6, 1.0, 0.6)}, "p.* was 0.69"),
        ({"model": jc.models.inclusion(5, 7, 1.0, 0.7)}, "model"),
        ({"observable": "activity"}, "observable"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(checkpoint=path, **changes)
    assert path.read_bytes() == before
    longer = run(checkpoint=path, time=100.0)
    assert longer.times[-1] == 100 and longer.jumps == pytest.approx(2 * first.jumps, rel=0.02)


def test_a_failed_write_keeps_the_old_file_and_the_result(tmp_path, monkeypatch):
    path = tmp_path / "run"
    run(checkpoint=path)
    before = path.read_bytes()

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.warns(UserWarning, match="could not be written"):
        assert run(checkpoint=path, time=100.0).times[-1] == 100
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


CHILD = """
import signal, sys, time, jaxclone as jc
from _core.storage import test_files
signal.signal(signal.SIGINT, signal.default_int_handler)
from jaxclone.run.checkpoints import slots
from jaxclone.run import advance
# Thousands of calls, each of one step and followed by a pause and a save. So on a machine of any
# speed, the run is far from its end when the signal comes.
slots._LEAST_SECONDS_APART = slots._RUN_PER_WRITE = advance._CALL_SECONDS = 0
call = advance._call
advance._call = lambda *arguments: (call(*arguments), time.sleep(0.02))[0]
try:
    test_files.run(time=20000.0, checkpoint=sys.argv[1])
except jc.Interrupted as stopped:
    print(stopped.result.causes[0], stopped.result.jumps)
"""


@pytest.mark.slow
@pytest.mark.unreliable
def test_runs_that_are_killed_or_interrupted_resume_bit_for_bit(tmp_path):
    path, moments = tmp_path / "run", random.Random(0)

    def stamp():
        return path.stat().st_mtime_ns if path.exists() else 0

    for stop in (signal.SIGKILL, signal.SIGKILL, signal.SIGINT):
        stamps, child = {stamp()}, python("-c", CHILD, path)
        try:
            # Each of the two populations is also saved once before its first step.
            while len(stamps := stamps | {stamp()}) < 4:
                assert child.poll() is None, child.stderr.read()
                time.sleep(0.01)
            time.sleep(moments.uniform(0, 0.3))
            child.send_signal(stop)
            printed = child.communicate(timeout=60)[0]
        finally:
            child.kill()
        assert child.returncode == (-stop if stop == signal.SIGKILL else 0)
    whole = run(time=20000.0)
    assert printed.startswith("interrupted") and 0 < int(printed.split()[-1]) < whole.jumps
    assert_same(run(time=20000.0, checkpoint=path), whole)


def test_a_convergence_study_whose_replicas_died_out_opens(tmp_path):
    study = jc.load(FORMAT_1 / "convergence.npz")
    lost = {"bias": study.bias - np.inf, "spread": study.spread * np.nan}
    dataclasses.replace(study, **lost, bias_stderr=lost["spread"]).save(tmp_path / "study")
    opened = jc.load(tmp_path / "study")
    assert np.isneginf(opened.bias).all() and np.isnan(opened.spread).all()
    assert "spread_vs_clones nan" in repr(opened)
