"""Compiled code on disk: reused when it is the same, and harmless whatever happens to it."""

import concurrent.futures
import json
import os
import stat

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir
from support import output_of, python

from jaxclone._core.tracing import cache, disk
from jaxclone._core.tracing.jitted import Jitted

posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.delenv("JAXCLONE_CACHE")
    return tmp_path / "home" / "jaxclone"


@pytest.fixture
def surroundings():
    """They are worked out once in a process, so a test that changes them must have it done anew."""
    yield disk._surroundings.cache_clear
    disk._surroundings.cache_clear()


@posix
def test_an_entry_comes_back_and_only_its_owner_may_touch_it(folder):
    disk.write("key", b"code")
    (entry,) = folder.iterdir()
    assert disk.read("key") == b"code" and disk.read("other") is None
    assert [stat.S_IMODE(x.stat().st_mode) for x in (folder, entry)] == [0o700, 0o600]


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[:-1], lambda x: x + b"0", lambda x: x[:40] + b"!" + x[41:]],
)
def test_a_damaged_entry_is_missing_until_it_is_written_again(folder, damage):
    disk.write("key", b"some machine code")
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert disk.read("key") is None
    disk.write("key", b"some machine code")
    assert disk.read("key") == b"some machine code"


def test_an_entry_under_the_name_of_another_is_not_taken(folder):
    disk.write("first", b"1")
    disk.write("second", b"2")
    one, other = folder.iterdir()
    other.write_bytes(one.read_bytes())
    assert (disk.read("first"), disk.read("second")) in [(b"1", None), (None, b"2")]


@posix
def test_nothing_is_trusted_that_others_could_have_written(folder, caplog, monkeypatch):
    disk.write("key", b"code")
    (entry,) = folder.iterdir()
    for path, private in ((entry, 0o600), (folder, 0o700)):
        path.chmod(private | 0o020)
        assert disk.read("key") is None
        path.chmod(private)
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    disk.write("new", b"code")
    assert disk.read("key") is None and list(folder.iterdir()) == [entry]
    assert "other users can write there" in caplog.text


def test_a_home_that_cannot_be_written_costs_only_one_message(folder, caplog):
    folder.parent.write_text("A file is in the way, which stops even the superuser.")
    for key in ("first", "second"):
        disk.write(key, b"code")
        assert disk.read(key) is None
    assert caplog.text.count("cannot keep compiled code") == 1 and "XDG_CACHE_HOME" in caplog.text


def test_the_folder_keeps_within_its_bound_what_was_used_last(folder, monkeypatch):
    monkeypatch.setenv("JAXCLONE_CACHE", "1")
    for number in range(3):
        disk.write(str(number), bytes(300_000))
        os.utime(disk._path(str(number)), (number, number))
    (folder / "notes.txt").write_text("not ours")
    assert disk.read("0")
    disk.write("3", bytes(300_000))
    assert [bool(disk.read(str(number))) for number in range(4)] == [True, False, True, True]
    assert (folder / "notes.txt").exists()


@pytest.mark.parametrize("value", ["off", " OFF", "0"])
def test_it_can_be_switched_off(folder, monkeypatch, value):
    disk.write("old", b"code")
    monkeypatch.setenv("JAXCLONE_CACHE", value)
    disk.write("new", b"code")
    assert disk.read("old") is None and len(list(folder.iterdir())) == 1


def test_a_bad_switch_is_named(folder, monkeypatch):
    monkeypatch.setenv("JAXCLONE_CACHE", "2GB")
    with pytest.raises(ValueError, match=r"JAXCLONE_CACHE='2GB'.*'off'.*megabytes"):
        disk.read("key")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jaxclone._core.tracing.disk.source_digest", lambda: "edited"),
        ("jaxclone._core.tracing.disk.processor", lambda: ("another", "+sse2")),
        ("jaxclone._core.tracing.disk._IMPORTED_AT", 0),
        ("jaxlib.__version__", "9"),
        ("llvmlite.__version__", "9"),
    ],
)
def test_other_code_libraries_or_processors_do_not_share(folder, surroundings, name, value):
    disk.write("key", b"code")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(name, value)
        surroundings()
        assert disk.read("key") is None
    surroundings()
    assert disk.read("key") == b"code"


def test_writers_at_once_never_show_a_part_of_an_entry(folder):
    contents = [bytes([number]) * 200_000 for number in range(4)]

    def write_and_read(content):
        return [disk.write("key", content) or disk.read("key") for _ in range(20)]

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        seen = {found for part in pool.map(write_and_read, contents) for found in part}
    assert seen - {None} and seen <= {*contents, None} and len(list(folder.iterdir())) == 1


def in_a_later_process(function):
    cache.clear()
    return Jitted().call(lambda _, x: function(x), np.float32(2))


@pytest.mark.every_stack
def test_a_program_is_reused_only_for_the_same_computation(folder, compilations):
    assert in_a_later_process(lambda x: x * np.float32(3)) == 6
    before = compilations()
    assert in_a_later_process(lambda x: x * np.float32(3)) == 6 and compilations() == before
    assert in_a_later_process(lambda x: x * np.float32(4)) == 8


def test_what_a_trace_knows_only_by_name_is_not_kept(folder):
    for factor in (3, 4):
        scaled = Primitive("scaled")
        scaled.def_abstract_eval(lambda x: x)
        mlir.register_lowering(scaled, mlir.lower_fun(lambda x, f=factor: f * x, False))
        assert in_a_later_process(scaled.bind) == 2 * factor

        def called_back(x, factor=factor):
            return jax.pure_callback(lambda y: np.float32(factor * y), x, x)

        assert in_a_later_process(called_back) == 2 * factor
    assert not folder.exists()


def test_a_program_that_xla_cannot_load_is_compiled_again(folder, monkeypatch):
    monkeypatch.setattr(disk, "read", lambda key: b"sound, but no program")
    assert in_a_later_process(jnp.square) == 4


SCRIPT = """
import json, sys, warnings
import jax, jax.numpy as jnp, jaxclone as jc
from llvmlite import binding

compiled, emit, before = [], binding.TargetMachine.emit_object, dict(jax.config.values)
binding.TargetMachine.emit_object = lambda *given: compiled.append("LLVM") or emit(*given)
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **known: "backend_compile" in name and compiled.append(known["fun_name"])
)
rate = float(sys.argv[1])
counter = jc.JumpProcess(lambda key: 0, lambda n: jnp.array([rate]), lambda n, event: n)
results = [
    jc.scgf(jc.models.exclusion(8, 4, 0.7), "current", 0.3, clones=64),
    jc.scgf(counter, "activity", 1.0, clones=64, self_check=False),
]
assert all(jax.config.values[name] == value for name, value in before.items())
print(json.dumps([[float(x.value) for x in results], [x for x in compiled if x != "jit(stage)"]]))
"""


def run(*rates, **environment):
    children = [python("-c", SCRIPT, rate, **environment) for rate in rates]
    return [json.loads(output_of(child)) for child in children]


@pytest.mark.slow
@pytest.mark.every_stack
def test_processes_share_what_they_compile_and_never_run_stale_code(folder):
    (values, compiled), (twin, _) = run(2.0, 2.0)
    assert values == twin and "LLVM" in compiled and values[1] == pytest.approx(2 * np.expm1(1))
    later, (changed, compiled) = run(2.0, 3.0)
    assert later == [values, []]
    assert changed[1] == pytest.approx(3 * np.expm1(1)) and "LLVM" not in compiled
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:-100] + bytes(100))
    assert run(2.0)[0][0] == values


@pytest.mark.slow
def test_it_works_beside_the_users_own_cache_of_jax(folder, tmp_path):
    """A program that comes out of that cache cannot be saved again, so none must be."""
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    ((values, _),) = run(2.0, JAXCLONE_CACHE="off", **own)
    assert any((tmp_path / "jax").iterdir()) and not folder.exists()
    assert [run(2.0, **own)[0][0] for _ in range(2)] == [values] * 2
