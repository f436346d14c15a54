"""Speed, against the sequential C code and against size."""

import functools
from time import process_time
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxclone as jc
from benchmarks.common import INCLUSION, header, ours_on, peak_gigabytes, row, sequential, timed
from benchmarks.models import plain_inclusion, three_states

CONVERGENT = [-0.8, -0.6, -0.4, -0.2]
scgf = functools.partial(jc.scgf, progress=False, self_check=False)


def _compiling(run: Any, time: float) -> float:
    """The seconds by which a first call exceeds the second."""
    return timed(run, time=time / 1e4)[1] - timed(run, time=time / 1e4)[1]


def side_by_side(
    title: str, model: Any, c: tuple[str, int, float], k: list[float], time: float, **options: Any
) -> None:
    run = functools.partial(scgf, model, "current", k, clones=2048, **options)
    compiling, pairs = _compiling(run, time), []
    for seed in range(3):
        result, ours = timed(run, time=time, key=seed)
        runs = [sequential(*c, each, 2048, time, seed + 1) for each in k]
        pairs.append((ours, sum(each["seconds"] for each in runs)))
    ours, theirs = np.median(pairs, axis=0)
    ratios = [c_seconds / our_seconds for our_seconds, c_seconds in pairs]
    speed = f"{np.median(ratios):.3g} ({min(ratios):.3g} to {max(ratios):.3g})"
    speed += f", {ours_on()} against 1 core"
    per_jump = 1e9 * ours / result.jumps, 1e9 * theirs / sum(each["jumps"] for each in runs)
    row(title, f"{time:g}", ours, theirs, *per_jump, speed, compiling)


COLUMNS = (
    "case",
    "time",
    "ours, s",
    "C, s",
    "ours, ns/jump",
    "C, ns/jump",
    "times as fast",
    "compile, s",
)


def against_c() -> None:
    """The loops alone, with no self-check: 4 k, 2,048 clones and 64 sites; the median of 3 runs."""
    header(*COLUMNS)
    inclusion = "inclusion", 128, 0.7
    side_by_side("inclusion", INCLUSION, inclusion, CONVERGENT, 30.0)
    peak = peak_gigabytes()
    for title, p, k, time in (
        ("exclusion, p = 0.7, k < 0", 0.7, CONVERGENT, 1000.0),
        ("TASEP, k > 0", 1.0, [0.1, 0.2, 0.3, 0.5], 400.0),
    ):
        side_by_side(title, jc.models.exclusion(64, 32, p), ("exclusion", 32, p), k, time)
    side_by_side("as a plain JumpProcess", plain_inclusion(), inclusion, CONVERGENT, 30.0)
    print(f"\nPeak memory after the first sweep: {peak:.2f} GB")


def event_engine() -> None:
    """Algorithms 1 and 2 in the event engine, beside the same algorithms in C."""
    header(*COLUMNS)
    options = {"engine": "event", "selection": jc.selection.Rejection()}
    side_by_side(
        "inclusion", INCLUSION, ("inclusion", 128, 0.7), [-0.8, -0.4, -0.2, 0.02], 3.0, **options
    )


def spread() -> None:
    """The standard deviation of one run's estimate, over 100 runs with 256 clones."""
    header("model", "k", "time", "ours", "C", "ratio (+-10%)")
    exclusion = jc.models.exclusion(64, 32, 0.7)
    for name, model, k, time in (
        ("inclusion", INCLUSION, -0.79, 10.0),
        ("inclusion", INCLUSION, -0.4, 10.0),
        ("exclusion", exclusion, -0.1, 200.0),
        ("exclusion", exclusion, 0.5, 100.0),
    ):
        ours = scgf(model, "current", k, clones=256, time=time, replicas=100).replica_values.std()
        runs = [
            sequential(name, model.particles, 0.7, k, 256, time, seed)["scgf"]
            for seed in range(1, 101)
        ]
        row(name, k, f"{time:g}", ours, np.std(runs), ours / np.std(runs))


def cost_of_a_jump(
    model: Any, observable: str, k: list[float], clones: int, time: float
) -> tuple[float, float]:
    """Nanoseconds of wall time for a jump, at best of 2; and seconds to compile."""
    run = functools.partial(scgf, model, observable, k, clones=clones)
    compiling = _compiling(run, time)
    return min(1e9 * s / r.jumps for r, s in (timed(run, time=time) for _ in range(2))), compiling


def scaling() -> None:
    """The cost of a jump against sites, clones and the number of k."""

    def inclusion(sites: int, particles: int) -> tuple[Any, str]:
        return jc.models.inclusion(sites, particles, 1.0, 0.7), "current"

    header("case", "time", "ns/jump", "against the first", "compile, s")
    costs = []
    for name, request, k, clones, time in (
        ("inclusion, 64 sites", inclusion(64, 128), CONVERGENT, 2048, 30.0),
        ("one k", inclusion(64, 128), [-0.5], 2048, 120.0),
        ("1,024 sites", inclusion(1024, 2048), CONVERGENT, 2048, 4.0),
        ("4,096 sites", inclusion(4096, 8192), CONVERGENT, 2048, 2.0),
        (
            "three states, 32 x 32",
            (three_states(32), "activity"),
            [0.02, 0.05, 0.1, 0.2],
            2048,
            20.0,
        ),
        ("20,480 clones", inclusion(64, 128), CONVERGENT, 20480, 10.0),
        ("beyond the table", inclusion(16, 5000), CONVERGENT, 2048, 1e-3),
    ):
        cost, compiling = cost_of_a_jump(*request, k, clones, time)
        costs.append(cost)
        row(name, f"{time:g}", cost, cost / costs[0], compiling)


def long_sums() -> None:
    """1e10 jumps at a constant potential, beside a rule with 1e-9 of the exit rate."""
    rare = jc.Rule([0], lambda a: 1e-9, lambda a: (a,), counts={"rare": 1})
    header("levels", "jumps", "relative error of the normaliser", "rare events", "expected")
    for levels in (2, 3):
        turn = jc.Rule([0], lambda a: 1.0, lambda a, levels=levels: ((a + 1) % levels,))
        model = jc.Lattice(64, [turn, rare], lambda key: jnp.zeros(64, int), levels=levels)
        time = 1e10 / (64 * 2048 * np.exp(0.1))
        result = scgf(model, ["activity", "rare"], [0.1, -0.1], clones=2048, time=time, burn_in=0)
        error = result.log_normalizer[0] / (64 * time * np.expm1(0.1)) - 1
        row(levels, float(result.jumps), error, result.mean[1] * time * 2048, 64e-9 * time * 2048)


def local_rules() -> None:
    """The cost of a jump under local rules on 64 sites, for 4 k with 2,048 clones."""
    header("model", "ns/jump", "against inclusion")
    base, small = (
        cost_of_a_jump(INCLUSION, "current", CONVERGENT, 2048, 20.0)[0],
        [0.02, 0.05, 0.1, 0.2],
    )
    cross = [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)]
    infect = jc.Rule(
        cross, lambda s, *n: jnp.where(s > 0, 1.0, 0.1 + 0.6 * sum(n)), lambda s, *n: (1 - s, *n)
    )
    invade = jc.Rule((0, 1), lambda a, b: 0.1 + (a == (b + 1) % 3), lambda a, b: (a, (b + 1) % 3))
    row("inclusion", base, 1.0)
    for name, model, observable, time in (
        ("open_exclusion", jc.models.open_exclusion(64, 0.5, 0.9, 0.7, 0.1, 0.2), "current", 300.0),
        ("east", jc.models.east(64, 0.3), "activity", 500.0),
        ("fredrickson_andersen", jc.models.fredrickson_andersen(64, 0.3), "activity", 300.0),
        ("contact", jc.models.contact(64, 1.75, 0.1), "activity", 100.0),
        ("glauber_ising", jc.models.glauber_ising(64, 0.5), "activity", 200.0),
        ("zero_range", jc.models.zero_range(64, 128, 3.0, 0.7), "current", 50.0),
        (
            "a user's three-state rule",
            jc.Lattice(64, [invade], lambda key: jnp.arange(64) % 3, levels=3),
            "activity",
            200.0,
        ),
        (
            "a user's rule on an 8 x 8 grid",
            jc.Lattice((8, 8), [infect], lambda key: jnp.ones((8, 8), int)),
            "activity",
            100.0,
        ),
    ):
        cost = cost_of_a_jump(model, observable, small, 2048, time)[0]
        row(name, cost, cost / base)


def full_length() -> None:
    """Figure 2 of Angeli, Grosskinsky, Johansen and Pizzoferrato at its full length, for one k."""
    result, seconds = timed(
        jc.scgf, INCLUSION, "current", -0.79, clones=2048, time=42_000.0, burn_in=640.0
    )
    print(result)
    print(f"{seconds:.0f} s, of which {process_time():.0f} s on a core; {peak_gigabytes():.2f} GB")
