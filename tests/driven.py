"""Diffusions and driven processes, with their answers by other methods."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special

import jaxclone as jc

OU = jc.models.ornstein_uhlenbeck


def ou_square(k, dt=0.0):
    """The SCGF of the integral of X^2, for gamma = sigma = 1; with ``dt``, in Euler steps."""
    k = np.asarray(k, float)
    if not dt:
        return (1 - np.sqrt(1 - 2 * k)) / 2
    # The eigenfunction is exp(a x^2), and u = 1 - 2 a dt.
    b = 1 - 2 * k * dt**2 + (1 - dt) ** 2
    return -np.log((b + np.sqrt(b**2 - 4 * (1 - dt) ** 2)) / 2) / (2 * dt)


def on_a_ring(k, drift, noise, g, points=65):
    """The SCGF of the Stratonovich integral of g on a ring, by Fourier collocation."""
    x, waves = 2 * np.pi * np.arange(points) / points, np.fft.fftfreq(points, 1 / points)
    derivative = np.fft.ifft(1j * waves[:, None] * np.fft.fft(np.eye(points), axis=0), axis=0).real

    def at(k):
        tilted = derivative + np.diag(k * g(x) + 0 * x)
        generator = (
            drift(x)[:, None] * tilted + (noise(x) ** 2 / 2 + 0 * x)[:, None] * tilted @ tilted
        )
        return np.linalg.eigvals(generator).real.max()

    return np.vectorize(at)(k)


def rotating(dt=0.01):
    mixing = jnp.array([[1.0, 1.0], [-1.0, 1.0]])
    return jc.Diffusion(lambda key: jnp.zeros(2), lambda x: -mixing @ x, 1.0, dt)


area = jc.Observable(per_displacement=lambda x: jnp.array([-x[1], x[0]]) / 2)


def rotating_area(k):
    return 1 - np.sqrt(1 - np.asarray(k) - np.asarray(k) ** 2 / 4)


def pump_rates(state, t, frequency=1.0, xp=jnp):
    """A site that a left and a right reservoir fill and empty, out of phase."""
    left, right = 1 + 0.9 * xp.cos(frequency * t), 1 + 0.9 * xp.sin(frequency * t)
    return xp.stack([xp.where(state == 0, left, 1.0), xp.where(state == 0, right, 0.5)])


def pump(frequency=1.0, **options):
    def rates(state, t):
        return pump_rates(state, t, frequency)

    options = {"rate_bound": 3.3} | options
    return jc.JumpProcess(lambda key: 0, rates, lambda n, _: 1 - n, time_dependent=True, **options)


pumped = jc.Observable(per_jump=lambda state, event: (event == 0) * (1.0 - 2 * state))


def pump_propagator(k, time, frequency=1.0, h=lambda state, t: 0.0, steps=2000):
    """For ``pumped`` plus the integral of h, as a time-ordered product."""
    product = np.eye(2)
    for t in (np.arange(steps) + 0.5) * time / steps:
        generator = np.zeros((2, 2))
        for state in (0, 1):
            rates = pump_rates(state, t, frequency, np)
            generator[state, 1 - state] = rates @ [np.exp(k * (1 - 2 * state)), 1]
            generator[state, state] = k * h(state, t) - rates.sum()
        product = product @ scipy.linalg.expm(generator * time / steps)
    return product


def pump_scgf(k, frequency=1.0, **more):
    period = 2 * np.pi / frequency
    return (
        np.log(np.linalg.eigvals(pump_propagator(k, period, frequency, **more)).real.max()) / period
    )


def poisson(rate):
    return jc.JumpProcess(lambda key: 0, lambda _: jnp.array([rate]), lambda state, _: state)


def counting_tail(rates, gains, start, time, most):
    """P(A_T = n) for n up to ``most``, from the chain that also counts. Only positive terms."""
    exits = rates.sum(axis=1)
    clock, law, total = exits.max(), np.zeros((most + 1, len(rates))), 0.0
    law[0] = start
    for ticks in range(2 * most + int(4 * clock * time)):
        log_chance = ticks * np.log(clock * time) - clock * time - scipy.special.gammaln(ticks + 1)
        total = total + np.exp(log_chance) * law.sum(axis=1)
        counted = np.vstack([np.zeros(len(rates)), (law @ (rates * gains))[:-1]])
        law = law * (1 - exits / clock) + (counted + law @ (rates * (1 - gains))) / clock
    return total


def tasep_tail(sites, particles, time, counts):
    """P(current > count) on a ring, from a uniform start."""
    states = [x for x in range(2**sites) if x.bit_count() == particles]
    rates = np.zeros((len(states),) * 2)
    for row, x in enumerate(states):
        for here, there in ((2**n, 2 ** ((n + 1) % sites)) for n in range(sites)):
            if x & here and not x & there:
                rates[row, states.index(x ^ here ^ there)] = 1
    law = counting_tail(rates, 1 * (rates > 0), 1 / len(states), time, 2 * max(counts) + 50)
    return np.array([law[count + 1 :].sum() for count in counts])
