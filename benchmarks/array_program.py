"""The program that accelerators run, and its uniformized engine."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxclone as jc
from benchmarks.common import INCLUSION, header, row, timed
from benchmarks.speed import COLUMNS, CONVERGENT, scgf, side_by_side
from jaxclone.simulate.dynamics.thinned import thin
from jaxclone.simulate.engines import array_loop
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.support import dynamics_on

ENGINES = "lockstep", "uniformized"
EXCLUSION = jc.models.exclusion(64, 32, 0.7)


def against_c() -> None:
    """As for speed, but with loop="array"."""
    header(*COLUMNS)
    side_by_side("inclusion", INCLUSION, ("inclusion", 128, 0.7), CONVERGENT, 30.0, loop="array")
    side_by_side("exclusion", EXCLUSION, ("exclusion", 32, 0.7), CONVERGENT, 400.0, loop="array")


def sizes() -> None:
    """Nanoseconds for a jump on the array back end, with 4 k; the best of 3."""
    header("model", "engine", "128 sites", "4,096 sites", "ratio")
    for name, build, time in (
        ("exclusion", lambda sites: jc.models.exclusion(sites, sites // 2, 0.7), 1024.0),
        ("inclusion", lambda sites: jc.models.inclusion(sites, 2 * sites, 1.0, 0.7), 8.0),
    ):
        # A lockstep tick reads every site, so a large run of the same length would take hours.
        for engine, clones, shorter in (("lockstep", 256, 512), ("uniformized", 2048, 32)):
            runs = [
                _timer(build(128), time, engine, 2048),
                _timer(build(4096), time / shorter, engine, clones),
            ]
            # In turn, as the machine's speed drifts.
            small, large = np.min([[run() for run in runs] for _ in range(3)], axis=0)
            row(name, engine, small, large, large / small)


def _timer(model: Any, time: float, engine: str, clones: int) -> Any:
    run = functools.partial(scgf, model, "current", CONVERGENT, clones=clones, engine=engine)
    run(time=time / 1e4, loop="array")

    def cost() -> float:
        result, seconds = timed(run, time=time, loop="array")
        return 1e9 * seconds / result.jumps

    return cost


def variance() -> None:
    """Variance times jumps, uniformized over lockstep, from 400 runs each with 256 clones."""
    header("model", "k", "time", "jumps, ratio", "variance times jumps, ratio (+-10%)")
    for name, model, k, time in (
        ("TASEP, 10 sites", jc.models.exclusion(10, 5, 1.0), 1.0, 50.0),
        ("exclusion, 64 sites", EXCLUSION, -0.1, 50.0),
        ("inclusion, 5 sites", jc.models.inclusion(5, 6, 1.0, 0.7), 0.5, 20.0),
    ):
        old, new = (
            scgf(model, "current", k, clones=256, time=time, replicas=400, engine=engine, key=key)
            for key, engine in enumerate(ENGINES)
        )
        jumps = new.jumps / old.jumps
        row(
            name, k, f"{time:g}", jumps, jumps * new.replica_values.var() / old.replica_values.var()
        )


def _ticks(model: Any, engine: str, time: float, k: Any) -> Any:
    """For each step: the most ticks of a clone, their mean, and the mean number rejected."""
    layout, seed = Layout.plan(2048), jnp.zeros(2, np.uint32)
    dynamics = dynamics_on(None, Problem(model, model.resolve("current"), k[None]))
    dynamics = thin(dynamics) if engine == "uniformized" else dynamics

    def step(population: Any, _: None) -> Any:
        after, info = jc.step(model, "current", k, population, until=time, engine=engine)
        # A step does not report its ticks, so the same interval is run once more.
        remaining, own = jnp.full(layout.lanes, info.duration), seed + after.steps
        lanes = array_loop.advance(dynamics, layout, population.clones, remaining, own, 2**20)
        rejected = lanes.rejected.mean() if dynamics.thins else 0
        return after, (lanes.ticks.max() + (info.duration > 0), lanes.ticks.mean(), rejected)

    return jax.lax.scan(step, jc.init(model, "current", k, clones=2048, key=0), length=100)[1]


def idle_ticks() -> None:
    """What a lane's ticks go on where all lanes tick together, for 2,048 clones, in per cent."""
    header("model", "engine", "idle, one k", "idle, 4 k", "rejected, 4 k", "jumps, 4 k")
    block = Layout.plan(2048).block
    for name, model, engines, time in (
        ("exclusion, 64 sites", EXCLUSION, ENGINES, 300.0),
        ("inclusion, 64 sites", INCLUSION, ENGINES, 10.0),
        ("exclusion, 4,096 sites", jc.models.exclusion(4096, 2048, 0.7), ENGINES[1:], 20.0),
    ):
        for engine in engines:
            run = jax.jit(functools.partial(_ticks, model, engine, time))
            most, tried, rejected = np.array([run(jnp.array(k)) for k in CONVERGENT]).swapaxes(0, 1)
            spent = np.ceil(most / block) * block
            alone, together = spent.sum(), len(spent) * spent.max(axis=0).sum()
            idle = 1 - tried.sum() / alone, 1 - tried.sum() / together
            shares = *idle, rejected.sum() / together, (tried - rejected).sum() / together
            row(name, engine, *(round(100 * share) for share in shares))
