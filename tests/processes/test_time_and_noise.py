"""Stating diffusions, and models that depend on time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driven import OU, area, pump, pumped
from support import queue

import jaxclone as jc

HEIGHT = jc.Observable(per_time=lambda x: x[0])


def diffusion(**changes):
    usual = {"init": lambda key: jnp.zeros(2), "drift": lambda x: -x, "noise": 1.0, "dt": 0.01}
    return jc.Diffusion(**usual | changes)


def jumps(rates, **options):
    return jc.JumpProcess(queue.init, rates, queue.jump, **options)


def timed(state, t):
    return jnp.ones(2)


def run(model, observable=HEIGHT, **options):
    return jc.scgf(model, observable, 0.1, self_check=False, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jumps(timed), "rates takes one argument more.*time_dependent=True to the model"),
        (lambda: run(jumps(jax.jit(timed)), "activity"), "rates .* pass time_dependent=True"),
        (lambda: diffusion(drift=timed), "drift .* pass time_dependent=True"),
        (lambda: run(diffusion(), jc.Observable(per_time=timed)), "per_time .* to the Observable"),
        (
            lambda: diffusion(time_dependent=True),
            "drift does not take the time; pass drift=lambda x, t",
        ),
        (
            lambda: jc.Observable(per_time=lambda x: x, time_dependent=True),
            "does not take the time",
        ),
        (lambda: jumps(timed, time_dependent=True), "rate_bound=None, but rates that depend"),
        (lambda: jumps(timed, time_dependent=True, rate_bound=timed), "must hold at all times"),
        (lambda: pump(period=0), "period=0 is not allowed"),
        (lambda: run(pump(), pumped, engine="event"), "rules out time_dependent=True"),
        (lambda: jc.learn_guide(pump(), pumped, 0.1), "does not follow the time"),
        (lambda: jc.exact.scgf(pump(), pumped, 0.1), "time_dependent=True has no principal"),
        (lambda: diffusion(dt=0), "dt=0 is not allowed"),
        (lambda: diffusion(noise=np.nan), "noise=nan is not allowed"),
        (lambda: diffusion(noise="loud"), "noise='loud' is not numeric"),
        (lambda: diffusion(noise=None), "noise=None is not numeric"),
        (lambda: diffusion(wrap=[1, 0]), r"wrap=\[1, 0\] is not allowed"),
        (lambda: run(diffusion(wrap=[1, 2, 3])), r"wrap has shape \(3,\), and the state \(2,\)"),
        (lambda: run(diffusion(noise=np.ones((3, 2)))), "noise has shape .* a matrix with 2 rows"),
        (lambda: run(diffusion(drift=lambda x: jnp.ones(3))), r"drift returned shape \(3,\)"),
        (lambda: run(diffusion(drift=lambda x: x.sum())), r"drift returned shape \(\)"),
        (lambda: run(diffusion(), pumped), "a Diffusion makes no jumps; pass per_displacement="),
        (lambda: run(queue, area), "per_displacement=, which a JumpProcess does not take"),
        (lambda: run(diffusion(), engine="uniformized"), "leave it out for a Diffusion"),
        (lambda: run(diffusion(), loop="native"), "loop='native' needs a Lattice"),
        (lambda: jc.exact.scgf(OU(), "square", 0.1), "Diffusion whose moves cannot be listed"),
        (lambda: jc.observables.entropy_production(diffusion(noise=[0, 1])), "every direction"),
        (lambda: jc.models.active_brownian(2), "could touch another twice"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    ("noise", "covariance"),
    [
        (2, [[4, 0], [0, 4]]),
        ([1, 3], [[1, 0], [0, 9]]),
        ([[1], [2]], [[1, 2], [2, 4]]),
        ([[1, 1, 0], [0, 1, 2]], [[2, 1], [1, 5]]),
        (lambda x: [x[0], 0.0], [[9, 0], [0, 0]]),
        (lambda x: jnp.array([[1, 0], [x[1], 1]]), [[1, 2], [2, 5]]),
    ],
)
def test_the_forms_of_the_noise(noise, covariance):
    found = diffusion(noise=noise).noise_at(jnp.array([3.0, 2.0]))
    columns = [found.displacement(found.kicks(way)) for way in jnp.eye(2)]
    np.testing.assert_array_equal(columns, covariance)


def test_a_model_that_depends_on_time_passes_it_to_an_observable_that_needs_it():
    (observable,) = pump().resolve(jc.Observable(per_time=lambda state, t: state + t))
    assert observable.h(1, 2.0) == 3 and not pump().resolve(pumped)[0].time_dependent
