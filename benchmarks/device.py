"""All that is worth measuring on a borrowed device, in one command of under eight minutes."""

import _thread
import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxclone as jc
from benchmarks.common import INCLUSION, header, row, timed
from jaxclone import device_check

#: The command stops starting work after this long, which leaves time for imports and the table.
_ALL_SECONDS = 440
_CHECK_SECONDS = 200
#: A sweep that fills the device is given a simulated time that takes about this long.
_FILLING_SECONDS = 4


class Sweep(NamedTuple):
    title: str
    model: Any
    k: np.ndarray
    clones: int
    time: float | None = None  # None is a time that suits the device's speed


class BackEnd(NamedTuple):
    title: str
    device: Any
    options: dict[str, str]


def _back_ends(fused: bool) -> list[BackEnd]:
    """The native loop runs on the host, which shows what an accelerator has to beat."""
    device, host = jax.devices()[0], jax.devices("cpu")[0]
    return [
        BackEnd("array program", device, {"loop": "array"}),
        *[BackEnd("fused kernel", device, {"loop": "native"})] * fused,
        BackEnd("uniformized", device, {"engine": "uniformized"}),
        BackEnd("native loop", host, {"loop": "native"}),
    ]


def _sweeps(back_end: BackEnd) -> list[Sweep]:
    """An accelerator needs about a million clones in all to keep its cores busy."""
    points, clones = (4, 2**12) if back_end.device.platform == "cpu" else (64, 2**14)
    k, exclusion = np.linspace(-0.8, -0.2, points), jc.models.exclusion
    large = Sweep("exclusion, 1,024 sites", exclusion(1024, 512, 0.7), k / 16, clones // 8)
    if "engine" in back_end.options:
        return [Sweep("exclusion, 64 sites", exclusion(64, 32, 0.7), k, clones), large]
    return [
        Sweep("the README's sweep", INCLUSION, np.linspace(-0.8, 0, 5), 2048, 200.0),
        Sweep("exclusion, 64 sites", exclusion(64, 32, 0.7), k, clones),
        Sweep("inclusion, 64 sites", INCLUSION, k, clones),
        large,
    ]


def _measure(sweep: Sweep, back_end: BackEnd) -> list[Any]:
    """The simulated time, the seconds of the first call and the second, and jumps a second."""
    asked = {"clones": sweep.clones, "progress": False, **back_end.options}
    run = functools.partial(jc.scgf, sweep.model, "current", sweep.k, **asked)
    with jax.default_device(back_end.device):
        length = sweep.time or 0.05
        first = timed(run, time=length)[1]
        result, second = timed(run, time=length)
        while sweep.time is None and second < _FILLING_SECONDS / 2:
            length *= min(_FILLING_SECONDS / second, 16)
            result, second = timed(run, time=length)
    return [float(length), first if sweep.time else "", second, result.jumps / second]


@contextlib.contextmanager
def _ctrl_c_after(seconds: float) -> Iterator[None]:
    """Raises TimeoutError if the block was stopped. A Ctrl-C from the user passes through."""
    end, timer = time.monotonic() + seconds, threading.Timer(seconds, _thread.interrupt_main)
    timer.start()
    try:
        yield
    except KeyboardInterrupt:
        if time.monotonic() < end:
            raise
        raise TimeoutError(f"stopped after {seconds:.0f} s") from None
    finally:
        timer.cancel()


def _attempt(work: Callable[[], Any], seconds: float) -> Any:
    """What ``work`` returns, or a text that says why it failed. One failure must not cost the
    other figures, since the device may not be lent again."""
    if seconds < 1:
        return "not run, for lack of time"
    try:
        with _ctrl_c_after(seconds):
            return work()
    except Exception as error:
        return f"{type(error).__name__}: {str(error).splitlines()[0][:200]}"


def check_and_time() -> None:
    """The device check, then the README's sweep and sweeps that fill the device."""
    end = time.monotonic() + _ALL_SECONDS
    passed = _attempt(device_check.check_engines, _CHECK_SECONDS)
    # A kernel is timed only once it has passed in a process of its own.
    fused = _attempt(device_check.try_kernels, _CHECK_SECONDS / 2) is True
    cases = [(sweep, back_end) for back_end in _back_ends(fused) for sweep in _sweeps(back_end)]
    print()
    columns = "k", "clones", "time", "first call, s", "second call, s", "jumps/s"
    header("sweep", "back end", "device", *columns)
    for done, (sweep, back_end) in enumerate(cases):
        # A slow case may take a few times its share, but must leave some for those after it.
        seconds = (end - time.monotonic()) * min(1, 3 / (len(cases) - done))
        found = _attempt(functools.partial(_measure, sweep, back_end), seconds)
        named = sweep.title, back_end.title, back_end.device.device_kind
        row(*named, len(sweep.k), sweep.clones, *([found] if isinstance(found, str) else found))
    print(f"\nThe device check: {({True: 'passed', False: 'FAILED'}).get(passed, passed)}.")
