"""Chains in discrete time, from Angeli's thesis and from Whiteley and Kantas."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtr

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, Formula, Scalar, real
from jaxclone._core.tracing.user_functions import GivenFunction
from jaxclone.processes.chain import MarkovChain, step_by_moves
from jaxclone.processes.observable import Observable

_LOG_TWO_PI = math.log(2 * math.pi)


def random_walk(p: float) -> MarkovChain:
    """Steps of +1 with probability p, else -1, from 0. It offers ``"displacement"``."""
    observables = {"displacement": Observable(_displacement)}
    return _walk(Formula(_neighbours, None, p=checks.number("p", p, 0, 1)), observables)


def ring_walk(sites: int, p: float) -> MarkovChain:
    """The walk of ``random_walk`` on the ring 0, ..., sites - 1.

    ``"occupation"`` counts its arrivals at 0.
    """
    moves = Formula(_neighbours, checks.integer("sites", sites, 2), p=checks.number("p", p, 0, 1))
    return _walk(moves, {"occupation": Observable(_arrives)})


def gaussian_walk() -> MarkovChain:
    """Standard normal steps from 0. ``"displacement"`` comes with its adapted pair."""
    displacement = Observable(_displacement, adapted=(_half_square, _drifting_step))
    return MarkovChain(
        _real_origin, _normal_step, _normal_density, observables={"displacement": displacement}
    )


def truncated_ar1(c: float = 2.0) -> MarkovChain:
    """X' ~ N(X / 2, 1) restricted to [-c, c], from 0. ``"clipped"`` sums clip(X', -1, 1)."""
    c = checks.positive("c", c)
    step, density = Formula(_ar1_step, c=c), Formula(_ar1_density, c=c)
    return MarkovChain(_real_origin, step, density, observables={"clipped": Observable(_clipped)})


def double_integrator(tau: float = 0.1, sigma: float = 1.0) -> MarkovChain:
    """(position, velocity) with X' = [[1, tau], [0, 1]] X + [[tau, tau^2 / 2], [0, tau]] W.

    W is N(0, sigma^2 I), and the start is N(0, diag(3, 1)).
    """
    terms = {"tau": checks.positive("tau", tau), "sigma": checks.positive("sigma", sigma)}
    step, density = Formula(_integrator_step, **terms), Formula(_integrator_density, **terms)
    return MarkovChain(_integrator_start, step, density)


def cox_ingersoll_ross(
    theta: float = 2.0, mu: float = 10.0, sigma: float = 20.0, dt: float = 0.01
) -> MarkovChain:
    """dX = theta (mu - X) dt + sigma sqrt(X) dW, observed exactly every ``dt``, from mu.

    The defaults are those of Whiteley and Kantas. They have 2 theta mu < sigma^2, so the density
    is singular at 0; draws are kept above the smallest float so that it stays finite.
    """
    given = {"theta": theta, "mu": mu, "sigma": sigma, "dt": dt}
    terms = {name: checks.positive(name, value) for name, value in given.items()}
    start = Formula(_constant, value=terms["mu"])
    return MarkovChain(start, Formula(_cir_step, **terms), Formula(_cir_density, **terms))


def _walk(moves: Formula, observables: dict[str, Observable]) -> MarkovChain:
    step, density = Formula(step_by_moves, moves=moves), Formula(_listed_density, moves=moves)
    return MarkovChain(_origin, step, density, moves=moves, observables=observables)


def _origin(key: Array) -> Array:
    return jnp.array(0)


def _real_origin(key: Array) -> Array:
    return real(0.0)


def _constant(key: Array, *, value: Scalar) -> Array:
    return real(value)


def _neighbours(sites: int | None, x: Array, *, p: Scalar) -> tuple[Array, Array]:
    targets = x + jnp.array([1, -1])
    return targets if sites is None else targets % sites, real(jnp.array([p, 1 - p]))


def _listed_density(x: Array, y: Array, *, moves: GivenFunction) -> Array:
    targets, probabilities = moves(x)
    return jnp.log(jnp.sum(jnp.where(targets == y, probabilities, 0)))


def _displacement(x: Array, y: Array) -> Array:
    return y - x


def _arrives(x: Array, y: Array) -> Array:
    return y == 0


def _clipped(x: Array, y: Array) -> Array:
    return jnp.clip(y, -1, 1)


def _normal_step(key: Array, x: Array) -> Array:
    return x + jax.random.normal(key)


def _normal_density(x: Array, y: Array) -> Array:
    return -0.5 * ((y - x) ** 2 + _LOG_TWO_PI)


def _half_square(k: Array, x: Array) -> Array:
    return k**2 / 2


def _drifting_step(key: Array, k: Array, x: Array) -> Array:
    return _normal_step(key, x + k)


def _ar1_step(key: Array, x: Array, *, c: Scalar) -> Array:
    return jnp.clip(x / 2 + jax.random.truncated_normal(key, -c - x / 2, c - x / 2), -c, c)


def _ar1_density(x: Array, y: Array, *, c: Scalar) -> Array:
    mass = ndtr(c - jnp.abs(x) / 2) - ndtr(-c - jnp.abs(x) / 2)
    return jnp.where(jnp.abs(y) <= c, _normal_density(x / 2, y) - jnp.log(mass), -jnp.inf)


def _integrator_start(key: Array) -> Array:
    return jnp.sqrt(jnp.array([3.0, 1.0])) * jax.random.normal(key, (2,))


def _integrator_step(key: Array, x: Array, *, tau: Scalar, sigma: Scalar) -> Array:
    w = sigma * jax.random.normal(key, (2,))
    return jnp.array([x[0] + tau * (x[1] + w[0] + tau * w[1] / 2), x[1] + tau * w[1]])


def _integrator_density(x: Array, y: Array, *, tau: Scalar, sigma: Scalar) -> Array:
    second = (y[1] - x[1]) / tau
    first = (y[0] - x[0]) / tau - x[1] - tau * second / 2
    return -(first**2 + second**2) / (2 * sigma**2) - 2 * jnp.log(tau * sigma) - _LOG_TWO_PI


def _cir_terms(
    x: Array, theta: Scalar, mu: Scalar, sigma: Scalar, dt: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """scale * X' is Gamma(shape + K) with K ~ Poisson(mean)."""
    scale = 2 * theta / (sigma**2 * -jnp.expm1(-theta * dt))
    return scale, 2 * theta * mu / sigma**2, scale * x * jnp.exp(-theta * dt)


def _cir_step(key: Array, x: Array, **terms: Any) -> Array:
    scale, shape, mean = _cir_terms(x, **terms)
    count_key, gamma_key = jax.random.split(key)
    draw = jax.random.gamma(gamma_key, shape + jax.random.poisson(count_key, mean))
    return jnp.maximum(draw / scale, 1e4 * jnp.finfo(draw.dtype).tiny)


def _cir_density(x: Array, y: Array, **terms: Any) -> Array:
    scale, shape, u = _cir_terms(x, **terms)
    order, v = shape - 1, scale * y
    log_v = jnp.log(scale) + jnp.log(y)
    # The power series of the Bessel function, which is exact also at x = 0.
    series = jnp.ones_like(u * v)
    for m in range(40, 0, -1):
        series = 1 + series * (u * v) * (1 / (m * (m + order)))
    small = order * log_v - u - v - gammaln(shape) + jnp.log(series)
    # Debye's uniform expansion, with the large exponents cancelled by hand.
    z = 2 * jnp.sqrt(u) * jnp.sqrt(v)
    root = jnp.sqrt(order**2 + z**2)
    t2 = (order / root) ** 2
    correction: Any = 0.0
    for coefficients in _DEBYE[::-1]:
        correction = (correction + jnp.polyval(real(coefficients), t2)) / root
    exponent = order**2 / (root + z) - (jnp.sqrt(u) - jnp.sqrt(v)) ** 2
    exponent += order * jnp.log(2 * v / (order + root))
    large = exponent - 0.5 * (_LOG_TWO_PI + jnp.log(root)) + jnp.log1p(correction)
    return jnp.where(y > 0, jnp.log(scale) + jnp.where(root < 30, small, large), -jnp.inf)


# u_j(t) / t^j as polynomials in t^2 (DLMF 10.41.10), highest power first.
_DEBYE = (
    np.array([-5, 3]) / 24,
    np.array([385, -462, 81]) / 1152,
    np.array([-425425, 765765, -369603, 30375]) / 414720,
)
