"""Diffusions: linear, driven, bistable and active."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, Formula, Scalar, real
from jaxclone._core.sines import sine
from jaxclone.observables.ready_made import entropy_production
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.observable import Observable


def ornstein_uhlenbeck(gamma: float = 1.0, sigma: float = 1.0, dt: float = 0.01) -> Diffusion:
    """dX = -gamma X dt + sigma dW, from its stationary law.

    ``"position"`` and ``"square"`` are the time integrals of X and of X^2.
    """
    gamma, sigma = checks.positive("gamma", gamma), checks.positive("sigma", sigma)
    start = Formula(_normal_start, spread=sigma / (2 * gamma) ** 0.5)
    return Diffusion(start, Formula(_spring, gamma=gamma), sigma, dt, observables=_MOMENTS)


def driven_particle(
    force: float = 1.0, amplitude: float = 1.0, sigma: float = 1.0, dt: float = 0.01
) -> Diffusion:
    """A particle pushed round a ring of length 2 pi, in the potential amplitude * cos(X).

    dX = (force + amplitude sin(X)) dt + sigma dW, from a uniform start. It offers ``"current"``,
    the distance that it winds, and ``"entropy_production"``.
    """
    given = {"force": force, "amplitude": amplitude}
    drift = Formula(_washboard, **{name: checks.number(name, x) for name, x in given.items()})
    model = Diffusion(_on_the_ring, drift, checks.positive("sigma", sigma), dt, wrap=2 * np.pi)
    current = Observable(per_displacement=_one)
    return model.replace(
        observables={"current": current, "entropy_production": entropy_production(model)}
    )


def double_well(barrier: float = 0.25, sigma: float = 1.0, dt: float = 0.01) -> Diffusion:
    """A particle in the potential barrier * (X^2 - 1)^2, from either well at random.

    ``"position"``, ``"square"`` and ``"occupation"`` are the time integrals of X, X^2 and X > 0.
    """
    drift = Formula(_two_wells, barrier=checks.positive("barrier", barrier))
    observables = _MOMENTS | {"occupation": Observable(per_time=_is_positive)}
    sigma = checks.positive("sigma", sigma)
    return Diffusion(_in_a_well, drift, sigma, dt, observables=observables)


def active_brownian(
    particles: int,
    density: float = 0.5,
    speed: float = 1.0,
    persistence: float = 5.0,
    diffusion: float = 0.02,
    stiffness: float = 20.0,
    dt: float = 0.005,
) -> Diffusion:
    """Self-propelled discs of diameter 1 in a periodic square, which repel where they overlap.

    The state has the rows x, y and angle, and a column for each disc. A disc swims at ``speed``
    along its angle, and is pushed by ``stiffness`` times each overlap. ``density`` is the share of
    the area that the discs cover, ``diffusion`` the coefficient of their positions, and
    ``persistence`` the inverse of that of their angles. They start on a grid, at random angles.

    ``"active_work"`` is the distance that the discs move along their own directions, summed over
    them and divided by ``speed``. So a free disc adds 1 in each unit of time.
    """
    particles = checks.integer("particles", particles, 1)
    side = (particles * np.pi / 4 / checks.positive("density", density)) ** 0.5
    if not isinstance(side, jax.core.Tracer) and side < 2:
        raise ValueError(
            f"particles={particles} at density={density!r} make a box of side {side:.3g}, in which "
            "a disc could touch another twice; pass more particles or a lower density."
        )
    speed = checks.positive("speed", speed)
    moving = (2 * checks.number("diffusion", diffusion, 0)) ** 0.5
    turning = (2 / checks.positive("persistence", persistence)) ** 0.5
    stiffness = checks.number("stiffness", stiffness, 0)
    work = Observable(per_displacement=Formula(_headings, speed=1 / speed))
    return Diffusion(
        Formula(_on_a_grid, particles, side=side),
        Formula(_swim, speed=speed, stiffness=stiffness, side=side),
        [[moving], [moving], [turning]],
        dt,
        observables={"active_work": work},
        wrap=[[side], [side], [2 * np.pi]],
    )


def _position(x: Array) -> Array:
    return x


def _square(x: Array) -> Array:
    return x**2


def _is_positive(x: Array) -> Array:
    return x > 0


def _one(x: Array) -> float:
    return 1.0


_MOMENTS = {"position": Observable(per_time=_position), "square": Observable(per_time=_square)}


def _normal_start(key: Array, *, spread: Array) -> Array:
    return spread * jax.random.normal(key)


def _spring(x: Array, *, gamma: Array) -> Array:
    return -gamma * x


def _on_the_ring(key: Array) -> Array:
    return 2 * np.pi * jax.random.uniform(key)


def _washboard(x: Array, *, force: Array, amplitude: Array) -> Array:
    return force + amplitude * sine(x)


def _in_a_well(key: Array) -> Array:
    return real(jax.random.rademacher(key, ()))


def _two_wells(x: Array, *, barrier: Scalar) -> Array:
    return 4 * barrier * x * (1 - x**2)


def _on_a_grid(particles: int, key: Array, *, side: Scalar) -> Array:
    across = int(np.ceil(particles**0.5))
    places = np.divmod(np.arange(particles) * across**2 // particles, across)
    angles = 2 * np.pi * jax.random.uniform(key, (1, particles))
    return jnp.concatenate([real(np.array(places) + 0.5) * side / across, angles])


def _headings(state: Array, *, speed: Scalar) -> Array:
    return speed * sine(state[2] + real([[np.pi / 2], [0], [0]])) * real([[1], [1], [0]])


def _swim(state: Array, *, speed: Scalar, stiffness: Scalar, side: Scalar) -> Array:
    def add_push(total: Array, other: Array) -> tuple[Array, None]:
        apart = state[0] - other[0], state[1] - other[1]
        x, y = (each - side * jnp.floor(each * (1 / side) + 0.5) for each in apart)
        # A disc is no distance from itself, so it does not push itself.
        share = jnp.maximum(jax.lax.rsqrt(jnp.maximum(x**2 + y**2, 1e-12)) - 1, 0)
        # As one complex array, the two components share their square root.
        return total + jax.lax.complex(share * x, share * y), None

    pushes = jax.lax.scan(add_push, 0j * state[0], state.T, unroll=4)[0]
    repulsion = jnp.stack([pushes.real, pushes.imag, jnp.zeros_like(state[2])])
    return _headings(state, speed=speed) + stiffness * repulsion
