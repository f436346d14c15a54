"""Timing, tables and the C baseline."""

import functools
import json
import multiprocessing
import pathlib
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax

import jaxclone as jc
from jaxclone._core.cores import cores

HERE = pathlib.Path(__file__).parent
REFERENCE = json.loads((HERE.parent / "tests" / "reference.json").read_text())
INCLUSION = jc.models.inclusion(sites=64, particles=128, d=1.0, p=0.7)


def ours_on() -> str:
    """What our side of a ratio runs on."""
    if jax.default_backend() == "cpu":
        return f"{cores()} cores"
    return f"{jax.device_count()} x {jax.devices()[0].device_kind}"


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def in_a_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    quiet = warnings.simplefilter, ("ignore", jc.ReliabilityWarning)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), *quiet) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def header(*names: str) -> None:
    row(*names)
    row(*["---"] * len(names))


def row(*cells: Any) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


@functools.cache
def _folder_with(name: str) -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory()
    command = ["cc", "-O3", "-march=native", str(HERE / f"{name}.c"), "-lm", "-o"]
    try:
        subprocess.run([*command, f"{folder.name}/{name}"], check=True)
    except FileNotFoundError:
        sys.exit("The baseline needs a C compiler called cc; install one, such as gcc.")
    return folder


def built(name: str) -> str:
    """The path of the program that is compiled from the C file of that name."""
    return f"{_folder_with(name).name}/{name}"


def sequential(
    model: str, particles: int, p: float, k: float, clones: int, time: float, seed: int = 1
) -> dict[str, float]:
    """One run of the C code on 64 sites, with a fifth of the time as burn-in."""
    arguments = model, 64, particles, p, k, clones, time, time / 5, seed
    command = [built("sequential"), *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
