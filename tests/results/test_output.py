"""Tables, and what saving does to the file that is there."""

import csv
import dataclasses
import io
import os
import stat
import threading

import numpy as np
import pytest
from support import ROOT, python

import jaxclone as jc

SAVED = ROOT / "tests" / "format_1" / "scgf.npz"


def rows(result):
    return list(csv.DictReader(io.StringIO(result.to_csv())))


@pytest.fixture(scope="module")
def swept():
    def factory(bias, k):
        return jc.models.exclusion(6, 3, p=0.5 + bias)

    grid = {"bias": [-0.1, 0.4], "k": [2.0]}
    return jc.sweep(factory, "current", [-0.3, 0.3], grid, clones=256, time=20.0)


def test_a_parameter_named_bias_or_k(swept):
    last = rows(swept)[-1]
    assert [last[name] for name in ("parameter_bias", "parameter_k", "k")] == ["0.4", "2.0", "0.3"]
    assert float(last["bias"]) == swept.bias[1, 0, 1] == swept.sel(bias=0.4).bias[0, 1]


@pytest.mark.parametrize(
    "names",
    [
        ("value", "stderr"),
        ("reliable", "parameter_reliable"),
        ("p", "p_stderr"),
        ("bias_stderr", "self"),
        ("replica", "series"),
    ],
)
def test_a_swept_parameter_keeps_its_column_whatever_its_name(swept, names):
    axes = dict(zip((*names, "k"), swept.axes.values(), strict=True))
    result = dataclasses.replace(swept, axes=axes)
    first = list(rows(result)[0].items())
    assert [value for _, value in first[:3]] == ["-0.1", "2.0", "-0.3"]
    assert first[2:] == list(rows(swept)[0].items())[2:]
    assert str(result).splitlines()[2].split()[:3] == ["-0.1", "2", "-0.3"]
    data = result.to_xarray()
    assert data[first[0][0]].values.tolist() == [-0.1, 0.4]
    np.testing.assert_array_equal(data["value"], result.value)
    assert result.sel(**{names[1]: 2.0}).value.shape == (2, 2)


def test_a_measure_keeps_its_column():
    old = jc.load(SAVED.with_name("feynman_kac.npz"))
    values = np.ones_like(old.log_normalizer)
    first = rows(dataclasses.replace(old, averages={"time": 7 * values}))[0]
    assert float(first["time"]) == old.times[0] and float(first["measure_time"]) == 7


@pytest.mark.parametrize("label", ["=1+1", "+x", "-2", "@SUM(A1)", "\t=1", " =1"])
def test_labels_stay_text_and_numbers_stay_numbers(swept, label):
    axes = {label: np.array([label, "plain"]), "rate": np.array([-2.0]), "k": swept.axes["k"]}
    first, *_, last = rows(dataclasses.replace(swept, axes=axes))
    assert first[f"'{label}"] == f"'{label}" and last[f"'{label}"] == "plain"
    assert (first["rate"], first["k"]) == ("-2.0", "-0.3")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_saving_keeps_permissions_and_links(tmp_path, mode):
    result, path, link = jc.load(SAVED), tmp_path / "table", tmp_path / "link"
    link.symlink_to(path)
    result.save(link)
    path.chmod(mode)
    text = result.to_csv(link)
    assert link.is_symlink() and path.read_text() == text
    assert stat.S_IMODE(path.stat().st_mode) == mode
    path.chmod(0o600)
    os.link(path, tmp_path / "second name")
    result.save(path)
    assert str(jc.load(tmp_path / "second name")) == str(result)
    assert len(list(tmp_path.iterdir())) == 3


def test_saving_and_loading_through_a_pipe(tmp_path):
    result, pipe = jc.load(SAVED), tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=result.save, args=(pipe,), daemon=True).start()
    assert str(jc.load(pipe)) == str(result) and pipe.is_fifo()
    with pytest.raises(ValueError, match="pipe or a device"):
        jc.scgf(jc.models.exclusion(6, 3, 0.5), "current", 0.1, checkpoint=pipe)


def test_writing_to_a_terminal_and_to_our_own_output(tmp_path):
    screen, terminal = os.openpty()
    header = jc.load(SAVED).to_csv(os.ttyname(terminal)).splitlines()[0]
    assert os.read(screen, len(header)).decode() == header
    os.close(screen), os.close(terminal)
    code = (
        "import os, jaxclone as jc;"
        f"os.dup2(os.open({str(tmp_path / 'log')!r}, os.O_CREAT | os.O_WRONLY), 1);"
        f"print('before'); jc.load({str(SAVED)!r}).to_csv('/dev/stdout'); print('after')"
    )
    python("-c", code).communicate(timeout=100)
    assert (tmp_path / "log").read_text() == f"before\n{jc.load(SAVED).to_csv()}after\n"
