"""The one thread pool, and the order in which it deals turns."""

import threading

import jax
import jax.numpy as jnp
import pytest

import jaxclone as jc
from jaxclone._core.settings import float64
from jaxclone.run.scheduler import in_threads, schedule


@pytest.mark.every_stack
def test_threads_get_all_of_the_callers_settings():
    def read(_):
        return dict(jax.config.values)

    usual = read(None)
    with (
        float64(),
        jax.default_matmul_precision("highest"),
        jax.default_device(jax.devices()[0]),
        jax.numpy_rank_promotion("raise"),
        jax.threefry_partitionable(False),
        jax.transfer_guard("log"),
        jax.debug_nans(True),
        jax.log_compiles(True),
    ):
        changed, seen = read(None), in_threads(read, range(3), 2)
    assert sum(changed[name] != usual[name] for name in usual) >= 8
    assert seen == [changed] * 3 and in_threads(read, [0], 1) == [usual]


@pytest.mark.parametrize(
    "call",
    [
        lambda chain, f: jc.scgf(chain, jc.Observable(per_time=f), 0.5, clones=4, time=5),
        lambda chain, f: jc.tail_probability(
            chain, f, threshold=0.2, steps=2, method="plain", replicas=2
        ),
        pytest.param(
            lambda chain, f: jc.learn_guide(
                chain, jc.Observable(per_time=f), 0.5, clones=16, rounds=1
            ),
            marks=[pytest.mark.slow, pytest.mark.filterwarnings("ignore:At k=")],
        ),
    ],
    ids=["scgf", "replicas", "training"],
)
@pytest.mark.unreliable
def test_what_the_threads_compile_has_the_callers_precision(call, monkeypatch):
    lowered, compile_ = [], jax.stages.Lowered.compile
    earlier = threading.enumerate()  # A run that raised in another test may still be compiling.

    def watched(self):
        if threading.current_thread() not in earlier:
            lowered.append(jax.config.jax_default_matmul_precision)
        return compile_(self)

    monkeypatch.setattr(jax.stages.Lowered, "compile", watched)
    with jax.default_matmul_precision("float32"):
        call(jc.models.ring_walk(3, 0.7), lambda x: jnp.full(2, 1.0 * x) @ jnp.ones(2))
    assert set(lowered) == {"float32"}


def test_a_run_is_compiled_even_where_jit_is_disabled():
    with jax.disable_jit():
        result = jc.scgf(jc.models.gaussian_walk(), "displacement", 0.5, clones=4, time=5)
    assert result.value == pytest.approx(0.5**2 / 2)


def test_the_hindmost_goes_next_and_only_some_are_under_way():
    turns = []

    def task(name, stride):
        for place in range(stride, 7, stride):
            turns.append(name)
            yield place
        return 0 - stride

    tasks = [task("a", 3), task("b", 2), task("c", 6)]
    assert schedule(tasks, 1, 2, lambda number, place: place) == [-3, -2, -6]
    assert "".join(turns) == "abbabc"


def test_an_error_stops_the_other_tasks():
    def endless():
        while True:
            yield

    def failing():
        yield
        raise ValueError("from a thread")

    with pytest.raises(ValueError, match="from a thread"):
        schedule([endless(), failing()], 2)
