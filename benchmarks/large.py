"""What ``tolerance=`` reaches on large systems. Each figure is from a new process."""

import importlib.util
import os
import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxclone as jc
from benchmarks.common import HERE, REFERENCE, header, in_a_new_process, row, timed
from benchmarks.hard.cases import constrained_grid

_NEIGHBOURS = {"East": [(-1, 0), (0, -1)], "FA": [(-1, 0), (0, -1), (1, 0), (0, 1)]}
#: For each model and k, a thousandth of the SCGF on 20 x 20 sites.
_TOLERANCES = {("East", 0.1): 0.012, ("East", -0.1): 2e-4, ("FA", 0.1): 0.025, ("FA", -0.1): 5e-4}
_EAST = "import jaxclone as jc; print(jc.scgf(jc.models.east(100, 0.2), 'activity', {k}, {rest}))"
_REPEATS = 5


def _text(result: Any) -> str:
    return f"{result.value:.6f} +- {result.stderr:.6f} {result.causes}".strip()


def _tasep(share: float, budget: float | None, key: int) -> tuple[Any, ...]:
    case = REFERENCE["bethe"][3]
    model, truth = jc.models.exclusion(**case["params"]), case["scgf"][-1]
    asked = {"tolerance": share * truth, "budget": budget, "key": key, "progress": False}
    result, seconds = timed(jc.scgf, model, "current", 1.0, **asked)
    return result.value / truth - 1, result.stderr / truth, result.causes, seconds


def tasep() -> None:
    """The half-full ring TASEP of 1,024 sites at k = 1, against its Bethe solution."""
    header("relative tolerance", "budget", "key", "relative error", "stderr", "flags", "seconds")
    for asked in [*((1e-4, None, key) for key in range(3)), (1e-5, None, 0), (1e-5, 2e10, 0)]:
        row(*asked, *in_a_new_process(_tasep, *asked))


def _driven_gas(side: int, particles: int) -> jc.Lattice:
    def hop(step: tuple[int, int]) -> jc.Rule:
        rate = np.exp(10 / side * step[1]) / 2
        counts = {"current": step[1]}
        return jc.Rule(
            [(0, 0), step], lambda a, b: rate * a * (1 - b), lambda a, b: (b, a), counts=counts
        )

    def init(key: jax.Array) -> jax.Array:
        return jax.random.permutation(key, jnp.arange(side**2) < particles).reshape(side, side)

    return jc.Lattice((side, side), list(map(hop, [(0, 1), (0, -1), (1, 0), (-1, 0)])), init)


def _band(key: int) -> tuple[Any, ...]:
    asked = {"tolerance": 0.02, "key": key, "keep_population": True, "progress": False}
    result, seconds = timed(jc.scgf, _driven_gas(24, 173), "current", -1 / 6, **asked)
    # A band along x is a wave along y, whose amplitude in a uniform gas is about 0.03.
    profiles = result.population[0].mean(axis=2)
    return _text(result), 2 * np.abs(np.fft.fft(profiles)[:, 1]).mean() / 24, seconds


def band() -> None:
    """Exclusion on a torus of 24 x 24 sites, whose SCGF is known to exceed -6.6084."""
    header("key", "SCGF", "amplitude of the band", "seconds")
    for key in (0, 1):
        row(key, *in_a_new_process(_band, key))


def _grid(name: str, k: float, side: int, start: str | None = None) -> tuple[Any, float]:
    model, sites = constrained_grid((side, side), 0.3, _NEIGHBOURS[name]), np.arange(side**2)
    state = start and (sites < (1 if start == "one" else side**2)).reshape(side, side)
    tolerance = _TOLERANCES[name, k] * (side**2 / 400 if k > 0 else 1)
    return timed(jc.scgf, model, "activity", k, tolerance=tolerance, start=state, progress=False)


def _bound(name: str, k: float) -> Any:
    asked = constrained_grid((20, 20), 0.3, _NEIGHBOURS[name]), "activity", k
    start = (np.arange(400) < (400 if k > 0 else 1)).reshape(20, 20)
    guide = jc.learn_guide(*asked, start=start, progress=False).warm_start()
    time = 100.0 if k > 0 else 4000.0
    return jc.lower_bound(*asked, guide, clones=256, time=time, progress=False)


def grids() -> None:
    """Constrained spins on 20 x 20 sites with c = 0.3. Where k > 0, small sizes are scaled up."""
    checks = "from all up", "from one up", "variational bound", "10 x 10", "4 x 4, exact"
    header("model", "k", "SCGF", "seconds", *checks)
    for name, k in _TOLERANCES:
        result, seconds = in_a_new_process(_grid, name, k, 20)
        starts = [_text(_grid(name, k, 20, start)[0]) for start in ("all", "one")]
        exact = jc.exact.scgf(constrained_grid((4, 4), 0.3, _NEIGHBOURS[name]), "activity", k)
        small = np.array([_grid(name, k, 10)[0].value, exact]) * ([4, 25] if k > 0 else 1)
        bound = _text(_bound(name, k))
        row(name, k, _text(result), seconds, *starts, bound, *(f"{x:.6f}" for x in small))


def _processor_seconds(*words: Any, **environment: str) -> tuple[str, float]:
    """The last line that a new Python prints, and its CPU seconds."""
    before, command = os.times(), [sys.executable, *map(str, words)]
    done = subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | environment
    )
    after = os.times()
    seconds = (
        after.children_user + after.children_system - before.children_user - before.children_system
    )
    return " ".join(done.stdout.splitlines()[-1].split()), seconds


def against_dmrg() -> None:
    """The East chain of 100 sites to 1e-4, in turns with TeNPy. CPU seconds include the imports."""
    if importlib.util.find_spec("tenpy") is None:
        sys.exit("This benchmark needs TeNPy; pip install physics-tenpy.")
    header("k", "ours, on the ring", "CPU seconds", "DMRG, open", "CPU seconds", "ratio")
    # These are the smallest bonds that reach 1e-4.
    for k, bond in ((0.1, 5), (-0.1, 2)):
        seconds = np.zeros((_REPEATS, 2))
        for key, own in enumerate(seconds):
            program = _EAST.format(k=k, rest=f"tolerance=1e-4, key={key}")
            ours, own[0] = _processor_seconds("-c", program)
            # More threads only add to DMRG's CPU seconds.
            theirs, own[1] = _processor_seconds(HERE / "dmrg.py", k, bond, OMP_NUM_THREADS="1")
            row(k, ours, own[0], theirs, own[1], own[0] / own[1])
        medians = np.median(seconds, axis=0)
        row(k, "median", medians[0], "", medians[1], medians[0] / medians[1])


def _toggle() -> tuple[float, float]:
    def rates(n: jax.Array) -> jax.Array:
        return jnp.concatenate([100 / (1 + (n[::-1] / 40) ** 3) * (n < 180), n])

    steps = jnp.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    switch = jc.JumpProcess(lambda key: jnp.array([100, 0]), rates, lambda n, e: n + steps[e])
    survival = jc.Observable(per_time=lambda n: jnp.where(n[1] - n[0] >= 80, -jnp.inf, 0.0))
    return timed(jc.exact.scgf, switch, survival, 1.0)


def toggle() -> None:
    """``jc.exact`` on the 181 x 181 states of a toggle switch: the rate at which it switches."""
    header("SCGF", "seconds")
    value, seconds = in_a_new_process(_toggle)
    row(f"{value:.8g}", seconds)
