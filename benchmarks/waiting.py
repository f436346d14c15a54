"""What a user waits for: default arguments, a new process, and each size of a scan."""

import json
import os
import subprocess
import sys
import tempfile
from typing import Any

import numpy as np

from benchmarks.common import HERE, header, ours_on, row, sequential

_K = [-0.8, -0.6, -0.4, -0.2]
_REPEATS = 3
#: It times each call, after the imports, and then prints the seconds and the peak memory.
_SCRIPT = """
import json, sys, time, warnings
import jax, jax.numpy as jnp, jaxclone as jc
from benchmarks.models import plain_inclusion
warnings.simplefilter("ignore", jc.ReliabilityWarning)
seconds = []
for call in sys.argv[1:]:
    began = time.perf_counter()
    eval(call)
    seconds.append(time.perf_counter() - began)
from benchmarks.common import peak_gigabytes
print(json.dumps([*seconds, peak_gigabytes()]))
"""
#: The same chain and tilt in the package particles, with its default scheme of resampling.
_PARTICLES = """
import json, time
import numpy as np, particles

class Tilted(particles.FeynmanKac):
    def M0(self, N): return np.random.standard_normal(N)
    def M(self, t, xp): return 0.5 * xp + np.random.standard_normal(xp.size)
    def logG(self, t, xp, x): return 0.5 * x

def seconds(threshold):
    smc, began = particles.SMC(fk=Tilted(200), N=100_000, ESSrmin=threshold), time.perf_counter()
    smc.run()
    return time.perf_counter() - began

seconds(1.0)
print(json.dumps([seconds(1.0), seconds(0.5)]))
"""


def _printed_by(python: str, *arguments: str, **variables: str) -> list[float]:
    command, environment = [python, "-c", *arguments], os.environ | variables
    ended = subprocess.run(
        command, env=environment, cwd=HERE.parent, stdout=subprocess.PIPE, check=True
    )
    return json.loads(ended.stdout)


def _in_a_process(cache: str, *calls: str) -> list[float]:
    return _printed_by(sys.executable, _SCRIPT, *calls, XDG_CACHE_HOME=cache, JAXCLONE_CACHE="")


def _three_waits(call: str) -> list[float]:
    """With an empty cache, in a later process, and for a second call; then the peak memory."""
    with tempfile.TemporaryDirectory() as cache:
        empty, _, peak = _in_a_process(cache, call, call)
        return [empty, *_in_a_process(cache, call, call)[:2], peak]


def _with_range(values: Any) -> str:
    return f"{np.median(values):.3g} ({np.min(values):.3g} to {np.max(values):.3g})"


_BUILT_IN = (
    ("exclusion", "jc.models.exclusion(64, 32, 0.7)", ("exclusion", 32), 600.0),
    ("inclusion", "jc.models.inclusion(64, 128, 1.0, 0.7)", ("inclusion", 128), 40.0),
)


def plain_functions() -> None:
    """As ``speed``, for the inclusion process written as a user's plain functions."""
    against_c([("inclusion as plain functions", "plain_inclusion()", ("inclusion", 128), 40.0)])


def against_c(cases: Any = _BUILT_IN) -> None:
    """A sweep of 4 k with 2,048 clones on 64 sites and default arguments; 3 runs of each."""
    print(f"Ours runs on {ours_on()}, and C on 1 core. The ratios are times as fast as C.\n")
    waits = "first call, empty cache", "first call of a later process", "second call"
    header("case", "time", "C, s", "ours, s", *waits, "peak memory, GB")
    for title, model, c, time in cases:
        runs = []
        for seed in range(1, _REPEATS + 1):
            # How far the self-check must search depends on the sample, so each run has its own.
            call = f"jc.scgf({model}, 'current', {_K}, clones=2048, time={time}, key={seed})"
            theirs = sum(sequential(*c, 0.7, k, 2048, time, seed)["seconds"] for k in _K)
            runs.append([theirs, *_three_waits(call)])
        theirs, *ours, peak = np.transpose(runs)
        seconds = ", ".join(f"{np.median(each):.2f}" for each in ours)
        ratios = (_with_range(theirs / each) for each in ours)
        row(title, f"{time:g}", np.median(theirs), seconds, *ratios, peak.max())


def scan() -> None:
    """Short runs of 4 k at six sizes from 18 to 58 sites, with an empty cache; 3 runs of each."""
    hop = "jc.Rule((0, 1), lambda a, b: a * (1 - b), lambda a, b: (b, a))"
    header("model", "first size, s", "each further size, s", "all six over the first")
    for title, model in (
        ("exclusion", "jc.models.exclusion(L, L // 2, 0.7), 'current'"),
        ("East", "jc.models.east(L, 0.3), 'activity'"),
        ("inclusion", "jc.models.inclusion(L, 2 * L, 1.0, 0.7), 'current'"),
        ("a user's lattice", f"jc.Lattice(L, [{hop}], lambda key: jnp.arange(L) % 2), 'activity'"),
    ):
        call, runs = f"lambda L: jc.scgf({model}, {_K}, clones=256, time=10.0)", []
        for _ in range(_REPEATS):
            with tempfile.TemporaryDirectory() as cache:
                runs.append(_in_a_process(cache, *(f"({call})({n})" for n in range(18, 59, 8))))
        seconds = np.array(runs)[:, :-1]
        ratios = _with_range(seconds.sum(axis=1) / seconds[:, 0])
        row(title, np.median(seconds[:, 0]), np.median(seconds[:, 1:].mean(axis=1)), ratios)


def chain() -> None:
    """A Gaussian AR(1) chain with 100,000 clones for 200 steps, beside the package particles."""
    python = os.environ.get("PARTICLES_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import particles"], capture_output=True).returncode:
        sys.exit("Install particles in any environment, and set PARTICLES_PYTHON to its Python.")
    model = "jc.MarkovChain(jax.random.normal, lambda key, x: 0.5 * x + jax.random.normal(key))"
    call = f"jc.scgf({model}, jc.Observable(per_time=lambda x: x), 0.5, clones=100_000, time=200)"
    runs = [[*_three_waits(call)[:3], *_printed_by(python, _PARTICLES)] for _ in range(_REPEATS)]
    *ours, always, by_default = np.transpose(runs)
    print("Ours, s: " + ", ".join(f"{np.median(each):.2f}" for each in ours) + "\n")
    header("particles resamples", "its seconds", "our second call, times as fast")
    for title, theirs in (("at every step, as we do", always), ("by its default", by_default)):
        row(title, np.median(theirs), _with_range(theirs / ours[2]))
