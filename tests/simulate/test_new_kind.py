"""A kind of model that is added from outside the package, in this one file.

It is a process with independent increments, which can be drawn exactly over any duration.
"""

from types import MappingProxyType

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import assert_within

import jaxclone as jc
from jaxclone._core import streams
from jaxclone._core.pytrees import Formula
from jaxclone.processes.process import Process, alone
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.engines.lockstep import select_if_uneven
from jaxclone.simulate.engines.population import Engine
from jaxclone.simulate.kinds import Kind, TimeScale, register
from jaxclone.simulate.passage.steps import StepLegs


class Increments(Process):
    """``draw(key, duration)`` is the event: how far the state moves in that time."""

    def __init__(self, draw, stride):
        moved = jc.Observable(per_jump=lambda x, event: event)
        super().__init__(lambda key: 0.0, {"displacement": moved}, None)
        self.draw, self.stride = draw, stride

    def possible_events(self, key, state, step):
        return alone(self.draw(key, self.stride), 1 / self.stride)

    def after(self, state, event):
        return state + event


def stride(dynamics, kernel, layout, population, seeds, horizon):
    problem, chosen = dynamics.problem, select_if_uneven(kernel, layout, population, seeds[0])
    duration = jnp.minimum(problem.model.stride, horizon)

    def move(key, state):
        event = problem.model.draw(key, duration)
        gains = [each.g(state, event) for each in problem.observables]
        return problem.model.after(state, event), jnp.stack(gains)

    keys = streams.as_key(layout.seeds(seeds[1], layout.lane_numbers()))
    clones, gains = jax.vmap(move, out_axes=-1)(
        keys, layout.copy(population.clones, chosen.parents)
    )
    gains = layout.collect(gains)
    return chosen.move(
        population.timing._replace(duration=duration),
        clones=clones,
        log_weights=dynamics.tilted(gains),
        increments=gains,
        jumps=jnp.ones(layout.clones, jnp.int32),
    )


class IncrementsLegs(StepLegs):
    tick_time = property(lambda self: self.model.stride)

    def step(self, seed, state, clock, length):
        return state + self.model.draw(streams.as_key(jnp.stack(seed)), length), 0


class IncrementsKind(Kind):
    legs = IncrementsLegs
    engines = MappingProxyType({"lockstep": Engine("lockstep", stride)})

    def dynamics(self, problem):
        return Dynamics(problem)

    def time_scale(self, model):
        return TimeScale(jump_time=float(model.stride), events=1)


register(Increments, IncrementsKind())


def _exponential_kicks(key, duration, *, rate):
    """In a stride, more than 8 kicks have a chance below 1e-8."""
    count, sizes = jax.random.split(key)
    kicked = jnp.arange(8) < jax.random.poisson(count, rate * duration)
    return jnp.sum(kicked * jax.random.exponential(sizes, (8,)))


def kicks(rate):
    """Its SCGF is rate k / (1 - k)."""
    return Increments(Formula(_exponential_kicks, rate=rate), stride=0.5 / rate)


MODEL, K = kicks(1.0), np.array([-2.0, 0.2])
TRUTH = K / (1 - K)


def test_it_gets_the_scgf_and_checkpoints(tmp_path):
    def run(time, **options):
        return jc.scgf(MODEL, "displacement", K, time=time, burn_in=10.0, **options)

    whole, path = run(200.0), tmp_path / "run"
    assert_within(whole.value, TRUTH, whole.stderr, precise_to=4e-3)
    assert_within(whole.mean, 1 / (1 - K) ** 2, whole.mean_stderr, precise_to=0.05)
    np.testing.assert_array_equal(run(200.0, checkpoint=path).value, whole.value)
    longer = run(400.0, checkpoint=path)
    assert_within(longer.value, TRUTH, longer.stderr, precise_to=3e-3)
    with pytest.raises(ValueError, match=r"another run: model.draw.parameters\['rate'\] was 1"):
        jc.scgf(kicks(2.0), "displacement", K, time=400.0, checkpoint=path)


@pytest.mark.slow
def test_it_gets_a_tolerance():
    result = jc.scgf(MODEL, "displacement", K, tolerance=2e-3)
    assert_within(result.value, TRUTH, result.stderr, precise_to=1e-3)


@pytest.mark.slow
def test_it_gets_probabilities():
    time, level, counts = 40.0, 0.2, np.arange(1, 200)
    truth = scipy.stats.poisson.pmf(counts, time) @ scipy.stats.gamma.cdf(level * time, counts)
    tail = jc.probability(MODEL, "displacement", below=level, time=time)
    assert_within(tail.log_value, np.log(truth), tail.relative_stderr, precise_to=0.04)


@pytest.mark.slow
def test_it_gets_first_passages():
    counts = np.arange(1, 200)
    truth = scipy.stats.poisson.pmf(counts, 20.0) @ scipy.stats.gamma.sf(55.0, counts)
    hit = jc.hitting_probability(MODEL, lambda x: x, 55.0, time=20.0, tolerance=0.05)
    assert_within(hit.value / truth, 1, hit.relative_stderr, precise_to=0.06)


def test_what_it_lacks_is_refused_and_so_is_a_process_with_no_kind():
    for asked, message in ({"engine": "event"}, "needs jumps"), ({"loop": "native"}, "a Lattice"):
        with pytest.raises(ValueError, match=message):
            jc.scgf(MODEL, "displacement", K, **asked)

    class Unregistered(Process):
        pass

    with pytest.raises(TypeError, match="Unregistered, for which no kind is registered"):
        jc.scgf(Unregistered(lambda key: 0.0, None, None), jc.Observable(per_time=jnp.sin), 0.1)
