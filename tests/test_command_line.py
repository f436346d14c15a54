"""``python -m jaxclone``."""

import functools
import shlex
import signal
import socket
import time

import pytest
from support import python

import jaxclone as jc
from jaxclone import device_check
from jaxclone.__main__ import main

DISTRIBUTED = """
import functools, runpy, sys, jax
address, processes, rank = sys.argv[1:4]
del sys.argv[1:4]
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_compilation_cache", False)
jax.distributed.initialize = functools.partial(
    jax.distributed.initialize, address, int(processes), int(rank),
    coordinator_bind_address=address, cluster_detection_method="deactivate",
)
runpy.run_module("jaxclone", run_name="__main__")
"""


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_sigterm_stops_a_distributed_job(processes, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    words = "ring_walk --sites 5 --p 0.7 --k 0.1 0.2 --time 1e9 --quiet --distributed --checkpoint"
    start = functools.partial(python, "-c", DISTRIBUTED, address, processes)
    children = [start(rank, *words.split(), tmp_path / "run") for rank in range(processes)]
    try:
        deadline = time.monotonic() + 300
        while not (tmp_path / "run").exists():
            assert children[0].poll() is None and time.monotonic() < deadline
            time.sleep(0.05)
        before = (tmp_path / "run").stat().st_ino
        for child in children:
            child.send_signal(signal.SIGTERM)
        outputs = [child.communicate(timeout=60)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    assert [child.returncode for child in children] == [130] * processes
    assert ["interrupted" in out for out in outputs] == [True, False][:processes]
    assert ((tmp_path / "run").stat().st_ino != before) == (processes == 1)


def test_the_command_line(tmp_path, capsys):
    words = shlex.split("exclusion --sites 6 --particles 3 --p 0.5 1 --k -0.4:0.4:3 --clones 256")
    files = [f"--{name}={tmp_path / name}" for name in ("csv", "save", "checkpoint")]
    assert main(words + files) == 0
    result = jc.load(tmp_path / "save")
    assert str(result) in capsys.readouterr().out and result.value.shape == (2, 3)
    assert (tmp_path / "csv").read_text() == result.to_csv() and (tmp_path / "checkpoint").exists()
    assert main([*words, "--no-self-check", f"--save={tmp_path / 'unchecked'}"]) == 0
    assert jc.load(tmp_path / "unchecked").floor.max() < result.floor.max()
    assert main([*words, "--observable", "heat"]) == 2
    assert "'activity', 'current'" in capsys.readouterr().err
    assert main([*words, "--csv", str(tmp_path / "missing" / "table.csv")]) == 2
    with pytest.raises(SystemExit):
        main([*words, "--k", "0:1"])


@pytest.mark.slow
def test_the_check_passes_on_this_device(capsys):
    assert main(["check"]) == 0
    hardware, _, *rows, summary = capsys.readouterr().out.splitlines()
    assert "CPU core" in hardware and summary == f"{len(rows)} of {len(rows)} passed."
    assert {row.split()[0] for row in rows} == {"lockstep", "uniformized", "event"}
    assert all(row.endswith("pass") and float(row.split()[-2]) > 0 for row in rows)


@pytest.mark.slow
def test_the_check_fails_a_wrong_answer_and_an_error(capsys, monkeypatch):
    *_, products = device_check.cases()
    rounded = products._replace(truth=lambda k: k)
    broken = products._replace(observable="heat")
    monkeypatch.setattr(device_check, "cases", lambda: [rounded, broken, products])
    assert main(["check"]) == 1
    *_, wrong, error, right, summary = capsys.readouterr().out.splitlines()
    assert wrong.endswith("FAIL") and "FAIL: ValueError" in error and right.endswith("pass")
    assert summary.startswith("1 of 3 passed. Do not trust")


def test_files_are_written_though_nobody_reads_the_table(tmp_path, monkeypatch):
    def closed(result):
        raise BrokenPipeError

    monkeypatch.setattr("jaxclone.__main__._show", closed)
    words = "ring_walk --sites 5 --p 0.7 --k 0.1 --quiet"
    main([*words.split(), "--csv", str(tmp_path / "a.csv"), "--save", str(tmp_path / "a.npz")])
    assert jc.load(tmp_path / "a.npz").to_csv() == (tmp_path / "a.csv").read_text()


TOO_LARGE = """
import resource, sys
from jaxclone.__main__ import main
resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for line in sys.argv[1:]:
    try:
        print(main(line.split()))
    except SystemExit as stop:
        print(stop.code)
"""


@pytest.mark.slow
def test_absurd_sizes_are_refused_with_little_memory_and_time():
    pytest.importorskip("resource")
    gas = "exclusion --particles 4 --p 0.7"
    refused = {
        f"{gas} --sites 1000000000 --k 0.1": "the lattice has 1,000,000,000 sites",
        "east --sites 2000000000 --c 0.2 --k 0.1": "the lattice has 2,000,000,000 sites",
        f"{gas} --sites 8 --k 0.1 --replicas 100000000": "replicas=100000000",
        f"{gas} --sites 8 --k 0:1:1000000000": "has 1,000,000,000 values",
        "inclusion --sites 8 --particles 4 --p 0:1:99999 --d 1:2:99999 --k 0.1": "9,999,800,001",
    }
    output, errors = python("-c", TOO_LARGE, *refused).communicate()
    assert output.split() == ["2"] * len(refused), errors
    assert all(cause in errors for cause in refused.values()), errors


def test_a_tolerance_on_the_command_line(tmp_path, capsys):
    words = shlex.split("ring_walk --sites 5 --p 0.7 --observable occupation --k 0.2 0.5")
    files = [f"--{name}={tmp_path / name}" for name in ("csv", "save", "checkpoint")]
    assert main([*words, "--tolerance", "1e-4", *files]) == 0
    truth = jc.exact.scgf(jc.models.ring_walk(5, 0.7), "occupation", [0.2, 0.5])
    assert jc.load(tmp_path / "save").value == pytest.approx(truth, abs=1e-4)
    assert main([*words, "--budget", "1e6"]) == 2 and "tolerance" in capsys.readouterr().err
