"""``python -m jaxclone check``: each engine against exact answers, on the user's own devices."""

import functools
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxclone as jc
from jaxclone._core.devices import default_devices, hardware
from jaxclone._core.pytrees import Array, real_dtype
from jaxclone.simulate.native.gpu import driver

_SIGMAS, _ROUNDING, _WIDEST = 5, 1e-5, 0.03
_RATES = [[0, 1, 0.4], [0.3, 0, 2], [1.5, 0.2, 0]]
_ROW = "{:<14}{:<38}{:>10}{:>10}{:>9}{:>11}  {}"
#: What Python runs to try the fused kernels, and the seconds that it may take.
_CHILD, _CHILD_SECONDS = ("-m", "jaxclone.device_check"), 300


class Case(NamedTuple):
    title: str
    model: Any
    observable: Any
    k: float
    options: dict[str, Any]
    truth: Callable[[float], float] | None = None  # by default, from diagonalisation


def _glauber(k: float, sites: int = 64, beta: float = 0.25) -> float:
    """The SCGF of the activity of a Glauber ring, which maps to free fermions."""
    g, q = np.tanh(2 * beta), (2 * np.arange(sites) + 1) * np.pi / sites
    squares = (g - np.exp(k) * np.cos(q)) ** 2 + np.exp(2 * k) * (1 - g**2) * np.sin(q) ** 2
    return (np.sqrt(squares).sum() - sites) / 2


def _products() -> tuple[jc.MarkovChain, jc.Observable]:
    """A chain that earns 1 + 2^-12 a step, or just 1 if matrix products drop the later bits."""

    def step(key: Array, state: Array) -> Array:
        return jnp.full((64, 64), 1 / 64) @ state

    chain = jc.MarkovChain(lambda key: jnp.full(64, 1 + 2.0**-12), step)
    return chain, jc.Observable(per_time=jnp.mean)


def _epidemic() -> tuple[jc.Graph, str, float]:
    path = np.eye(6, k=1) + np.eye(6, k=-1)
    return jc.models.sis(path, 0.8, field=0.2), "infections", 0.4


def _driven() -> jc.JumpProcess:
    def rates(state: Array, time: Array) -> Array:
        return 1 + jnp.sin(time)[None]

    return jc.JumpProcess(lambda _: 0, rates, lambda x, _: x, time_dependent=True, rate_bound=2)


def cases() -> Iterator[Case]:
    on_cpu = default_devices()[0].platform == "cpu"
    replicas = max(len(default_devices()), 2) if on_cpu else 16 * len(default_devices())
    usual = {"clones": 2048, "time": 100.0, "replicas": replicas}
    array, uniformized = usual | {"loop": "array"}, usual | {"engine": "uniformized"}
    spins = jc.models.glauber_ising(64, 0.25, 1, 0), "activity", 0.1
    gas = jc.models.inclusion(6, 8, 1.0, 0.7), "current", -0.3
    matrix = jc.JumpProcess.from_matrix(_RATES), "activity", 0.5
    if on_cpu:
        yield Case("Glauber, 64 sites, native loop", *spins, usual | {"time": 1000.0}, _glauber)
    yield Case("Glauber, 64 sites", *spins, array | {"time": 400.0}, _glauber)
    yield Case("inclusion, 6 sites", *gas, array)
    yield Case("a matrix, with a guide", *matrix, array | {"guide": jnp.sin, "time": 1000.0})
    yield Case("Glauber, 64 sites", *spins, uniformized, _glauber)
    yield Case("inclusion, 6 sites", *gas, uniformized)
    yield Case("a matrix", *matrix, {"clones": 32, "time": 60.0, "replicas": 32, "engine": "event"})
    # Euler's steps leave the SCGF of this observable exact.
    diffusion = jc.models.ornstein_uhlenbeck(), "position", 0.5
    yield Case("a diffusion", *diffusion, usual | {"self_check": False}, lambda k: k**2 / 2)
    # So do BAOAB's, but for a share dt^2 / 12.
    spring = jc.Langevin(lambda key: 0.0, jnp.negative, 1.0, 1.0, 0.02)
    inertial = spring, jc.Observable(per_time=lambda state: state[0]), 0.3
    yield Case("a particle with inertia", *inertial, usual | {"self_check": False}, np.square)
    yield Case("an epidemic on a graph", *_epidemic(), array)
    yield Case("a rate that depends on time", _driven(), "activity", 0.5, usual, np.expm1)
    yield Case("a chain on a ring", jc.models.ring_walk(5, 0.7), "occupation", 0.5, usual)
    yield Case("a chain of matrix products", *_products(), 1.0, usual, lambda k: k + k * 2.0**-12)


def kernel_cases() -> Iterator[Case]:
    """One case for each loop that can be a GPU's kernel."""
    m, fused = jc.models, {"loop": "native", "batched": True, "self_check": False}
    usual = fused | {"clones": 2048, "time": 100.0, "replicas": 16}
    long, spins = usual | {"time": 400.0}, m.glauber_ising(64, 0.25, 1, 0)
    yield Case("Glauber, 64 sites in one word", spins, "activity", 0.1, long, _glauber)
    yield Case("inclusion, 6 sites", m.inclusion(6, 8, 1.0, 0.7), "current", -0.3, usual)
    ring, truth = m.glauber_ising(100, 0.25, 1, 0), functools.partial(_glauber, sites=100)
    yield Case("Glauber, 100 sites in a deep tree", ring, "activity", 0.1, long, truth)
    guide = jc.Guide(jc.guides.Clusters(2), jnp.array([0.0, 0.01, 0.01, 0.0]))
    guided = usual | {"guide": guide}
    yield Case("Glauber, 64 sites, with a guide", spins, "activity", 0.1, guided, _glauber)
    network = m.reaction_network([[1], [-1]], [3.0, 1.0], [2], capacity=12)
    yield Case("an epidemic on a graph", *_epidemic(), usual)
    yield Case("a reaction network", network, "activity", 0.3, usual)
    yield Case("a matrix", jc.JumpProcess.from_matrix(_RATES), "activity", 0.5, long)


def _measure(case: Case) -> tuple[list[str], bool]:
    problem = case.model, case.observable, case.k
    truth = float(jc.exact.scgf(*problem) if case.truth is None else case.truth(case.k))
    run = functools.partial(jc.scgf, *problem, **case.options, progress=False)
    run(time=2)  # Compiles.
    began = time.perf_counter()
    result = run()
    speed = result.jumps / (time.perf_counter() - began)
    if result.settings["loop"] != case.options.get("loop", result.settings["loop"]):
        raise RuntimeError("the array program ran in place of the kernel")
    value, stderr = float(result.value - result.bias), float(result.stderr)
    agrees = abs(value - truth) <= _SIGMAS * stderr + _ROUNDING * abs(truth)
    cells = [f"{truth:.5f}", f"{value:.5f}", f"{stderr:.5f}", f"{speed:.2e}"]
    return cells, agrees and stderr <= _WIDEST * abs(truth)


def _verdicts(cases: Iterable[Case], engine: str = "lockstep") -> list[bool]:
    """Print a line for each case."""
    verdicts = []
    for case in cases:
        try:
            with warnings.catch_warnings(action="ignore", category=jc.ReliabilityWarning):
                cells, passed = _measure(case)
            verdict = "pass" if passed else "FAIL"
        except Exception as error:  # The other cases still help to find the cause.
            cells, verdict = ["-"] * 4, f"FAIL: {type(error).__name__}: {error}"
        named = case.options.get("engine", engine), case.title
        print(_ROW.format(*named, *cells, verdict), flush=True)
        verdicts.append(verdict == "pass")
    return verdicts


def check_engines() -> bool:
    """Whether all that runs by default has passed."""
    print(f"{hardware()}; JAX {jax.__version__}; {real_dtype()}")
    print(_ROW.format("engine", "model", "exact", "found", "stderr", "jumps/s", "").rstrip())
    verdicts = _verdicts(cases())
    advice = "" if all(verdicts) else " Do not trust results from this device and version of JAX."
    print(f"{sum(verdicts)} of {len(verdicts)} passed.{advice}", flush=True)
    return all(verdicts)


def try_kernels() -> bool:
    """Whether this is a GPU on which the fused kernels pass.

    They run in a child process, since a faulty kernel can hang or spoil all later work of its own.
    """
    if default_devices()[0].platform != driver.PLATFORM:
        return False
    if jax.process_count() > 1:
        print("To try the fused kernels, run the check without --distributed.")
        return False
    # This process already holds most of the GPU's memory.
    settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    settings["JAX_ENABLE_X64"] = str(real_dtype() == np.float64)
    try:
        command = [sys.executable, *_CHILD]
        subprocess.run(command, env=os.environ | settings, timeout=_CHILD_SECONDS, check=True)
    except subprocess.SubprocessError as error:
        print(f"The fused kernels FAILED, so do not pass loop='native' on this GPU. {error}")
        return False
    print("The fused kernels passed, so you may pass loop='native' on this GPU.")
    return True


def check() -> bool:
    """The fused kernels are used only on request, so they do not count in the answer."""
    passed = check_engines()
    try_kernels()
    return passed


if __name__ == "__main__":
    sys.exit(not all(_verdicts(kernel_cases(), "fused")))
