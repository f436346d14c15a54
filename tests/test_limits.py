"""Memory, control groups, damaged files and signals."""

import functools
import io
import json
import random
import signal
import socket
import sys
import time
import tracemalloc
import zipfile

import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, output_of, python, small_inclusion, triangle

import jaxclone as jc
from jaxclone.base import cores, limits

FIXTURES = sorted((ROOT / "tests").glob("format_*/*.npz"))
SAVED = ROOT / "tests" / "format_1" / "scgf.npz"


def test_measures_count_toward_memory():
    def run(numbers, memory):
        measure = {"many": lambda x: x * jnp.arange(numbers)}
        return jc.scgf(triangle, "activity", [0.1] * 8, clones=4, measure=measure, memory=memory)

    with pytest.raises(MemoryError, match=r"measure gives 16,384 numbers.*of 0.2 GB"):
        run(16384, 2e8)
    run(1100, 2e8)
    tracemalloc.start()
    run(1100, 2e8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1e8 < peak < 2e8


SLURM = {
    "proc/self/cgroup": "0::/slurm/job_7/step_0/task_3",
    "proc/self/mountinfo": "30 20 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
    "sys/fs/cgroup/slurm/memory.max": "9000000",
    "sys/fs/cgroup/slurm/job_7/memory.max": "5000000",
    "sys/fs/cgroup/slurm/job_7/step_0/cpu.max": "50000 100000",
    "sys/fs/cgroup/slurm/job_7/step_0/task_3/memory.max": "max",
    "sys/fs/cgroup/slurm/job_7/step_0/task_3/cpu.max": "max 100000",
    "sys/fs/cgroup/slurm/job_8/memory.max": "1",
}
OLD_CONTAINER = {
    "proc/self/cgroup": "4:memory:/docker/a/job\n3:cpu,cpuacct:/docker/a/job\n2:cpuset:/\n0::/",
    "proc/self/mountinfo": (
        "1 0 0:1 /docker/a /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n"
        "2 0 0:2 /docker/a /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct"
    ),
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712",
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "5000000",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "50000",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000",
    "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us": "-1",
    "sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize("files", [SLURM, OLD_CONTAINER])
def test_the_tightest_of_nested_limits_applies(files, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    assert limits.memory() > 1e8 and limits.cpu_quota() == np.inf
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert (limits.memory(), limits.cpu_quota(), cores.cores()) == (5e6, 0.5, 1)
    with pytest.raises(MemoryError, match=r"has 0.004 GB"):
        jc.scgf(triangle, "activity", 0.1, clones=10**6)


def members(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def npy(shape, descr="<f8"):
    file = io.BytesIO()
    form = {"shape": shape, "descr": descr, "fortran_order": False}
    np.lib.format.write_array_header_1_0(file, form)
    return file.getvalue()


def rewritten(path, parts, bomb=None):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
        for name, content in parts.items():
            if name != bomb:
                file.writestr(name, content)
        if bomb:
            with file.open(bomb, "w") as member:
                member.write(npy((2**25,)))
                for _ in range(16):
                    member.write(bytes(2**24))
    return path


def header_of(parts):
    return json.loads(np.load(io.BytesIO(parts["header.npy"])).tobytes())


def with_header(parts, header):
    text = json.dumps(header).encode()
    return parts | {"header.npy": npy((len(text),), "|u1") + text}


UNDER_A_CAP = """
import resource, sys, jaxclone as jc
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, used + 2**27))
for path in sys.argv[1:]:
    try:
        print(type(jc.load(path)).__name__)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux to cap the memory")
def test_files_that_claim_too_much_are_refused_under_a_memory_cap(tmp_path):
    parts = members(SAVED)
    cases = [
        (parts, None, "Result"),
        (parts, "array_999.npy", "Result"),
        ({}, "array_0.npy", "not a jaxclone file"),
        (parts, "array_0.npy", "would expand"),
        (parts, "header.npy", "would expand"),
        (parts | {"array_0.npy": npy((10**6, 10**6))}, None, "claims to be"),
        (parts | {"array_0.npy": npy((10**9,), "<U0")}, None, "claims to be"),
        (with_header(parts, header_of(parts) | {"version": 99}), "array_0.npy", "newer format"),
    ]
    paths = [rewritten(tmp_path / str(n), *case[:2]) for n, case in enumerate(cases)]
    lines = output_of(python("-c", UNDER_A_CAP, *paths)).splitlines()
    for line, (*_, expected) in zip(lines, cases, strict=True):
        assert expected in line


def lists_of_fields(value):
    if isinstance(value, dict):
        yield from [value["fields"]] if "fields" in value else []
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from lists_of_fields(item)


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_damage_is_refused_or_harmless(path, tmp_path):
    parts, generator, copy = members(path), random.Random(0), tmp_path / "copy"
    header = header_of(parts)
    every = [(fields, n) for fields in lists_of_fields(header) for n in range(len(fields))]
    for fields, place in generator.sample(every, min(len(every), 12)):
        name, value = fields.pop(place)
        with pytest.raises(ValueError, match=f"damaged.*lacks.*{name}"):
            jc.load(rewritten(copy, with_header(parts, header)))
        fields.insert(place, [name, value])

    whole = path.read_bytes()
    jc.load(path).save(tmp_path / "sound")
    for _ in range(25):
        start = generator.randrange(len(whole))
        end = generator.choice([start, start + 1, start + 4, len(whole)])
        copy.write_bytes(
            whole[:start] + generator.randbytes(generator.choice([1, 4])) + whole[end:]
        )
        try:
            jc.load(copy).save(copy)
        except ValueError as error:
            assert str(copy) in str(error)
        else:
            assert members(copy) == members(tmp_path / "sound")


@pytest.mark.parametrize("field", ["identity", "probe_values", "recording", "population"])
def test_a_checkpoint_that_lacks_a_part_is_refused(field, tmp_path):
    parts = members(SAVED.with_name("inclusion.checkpoint"))
    header = header_of(parts)
    dict(header["content"]["fields"])[field]["dict"].pop(0)
    path = rewritten(tmp_path / "run", with_header(parts, header))
    with pytest.raises(ValueError, match=r"checkpoint=.*(damaged|another run)"):
        jc.scgf(
            small_inclusion, "current", [-0.4, 0.5], clones=256, time=60, key=3, checkpoint=path
        )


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
