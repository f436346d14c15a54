"""Particles that hop between neighbours on a ring."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, Formula, Node, Numbers, Scalar, real
from jaxclone._core.tracing.jitted import Jitted
from jaxclone._core.tracing.user_functions import GivenFunction, as_node
from jaxclone.processes.host_starts import Draw, on_the_host
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.observable import Observable
from jaxclone.processes.rule import Rule

#: Up to this many particles a site, it is quicker to place each than to draw the counts.
_FEW_A_SITE = 8


class Attraction(Node):
    """The rate n (d + m) of a hop from n particles to m. Its sums can be taken in integers."""

    def __init__(self, d: Scalar):
        self.d = d

    def __call__(self, n: Array, m: Array) -> Array:
        return n * (real(self.d) + m)


class LatticeGas(Lattice):
    """A ring with hop rates ``p * rate(n_from, n_to)`` right and ``(1 - p) * rate(...)`` left.

    Event x is the hop from site x to x + 1, and event ``sites + x`` is the hop back. Empty sites
    never emit, whatever ``rate(0, m)`` returns. Each particle starts on a uniform site. If
    ``rate`` forbids entering a site that is full enough, they start spread evenly, at random.

    Args:
        sites, particles, rate, p: as above.
        capacity: the most particles that a site can hold. Pass 1 for the faster bit storage.
        init: ``init(key)`` gives another start, with the same number of particles.
        observables: names to offer beside ``"current"`` and ``"activity"``.
        factors: ``factors[x]`` multiplies both rates over the bond from site x to x + 1.

    Example:
        >>> gas = LatticeGas(sites=16, particles=24, rate=lambda n, m: n**1.5, p=0.8)
    """

    _static = ("grid", "levels", "particles")
    shares_factors = hops_singly = True

    def __init__(
        self,
        sites: int,
        particles: int,
        rate: Callable[[Array, Array], ArrayLike],
        p: float,
        *,
        capacity: int | None = None,
        init: Callable[[Array], ArrayLike] | None = None,
        observables: Mapping[str, Observable] | None = None,
        factors: ArrayLike | None = None,
    ):
        sites = checks.integer("sites", sites, 2)
        if capacity is not None:
            capacity = checks.integer("capacity", capacity, 1)
        most = 2**31 - 1 if capacity is None else sites * capacity
        self.particles = checks.integer("particles", particles, 0, most)
        self.rate = as_node("rate", rate, "lambda n_from, n_to: rate")
        self.p = checks.number("p", p, 0, 1)
        start = {"rate": self.rate}
        super().__init__(
            sites,
            hop_rules(self.rate, self.p, factors),
            init or Formula(_scatter, sites, self.particles, capacity, **start),
            levels=None if capacity is None else capacity + 1,
            observables=observables,
            log_initial=None if init else Formula(_log_scatter, self.particles, capacity, **start),
        )

    @property
    def largest_value(self) -> int:
        return min(super().largest_value or self.particles, self.particles)

    def admits(self, state: Numbers) -> Array | np.bool_:
        conserved = (state.sum(axis=-1) == self.particles).all()
        return super().admits(state) & (state >= 0).all() & conserved


def hop_rules(rate: GivenFunction, p: Scalar, factors: ArrayLike | None = None) -> list[Rule]:
    """Rightward and leftward hops over the bond from each site to the next."""
    return [
        Rule(
            (0, 1),
            Formula(_hop, direction, rate=rate, p=p),
            Formula(_move, direction),
            counts={"current": direction},
            factors=factors,
        )
        for direction in (1, -1)
    ]


def _hop(direction: int, left: Array, right: Array, *, rate: GivenFunction, p: Scalar) -> Array:
    source, target, bias = (left, right, p) if direction > 0 else (right, left, 1 - p)
    return jnp.where(source > 0, bias * real(rate(source, target)), 0)


def _move(direction: int, left: Array, right: Array) -> tuple[Array, Array]:
    return left - direction, right + direction


def _fills_up(particles: int, rate: GivenFunction) -> Array:
    """Whether a lone particle cannot join some number of others, though it can hop."""
    return _is_ever_blocked(rate, jnp.arange(max(particles, 1)))


def _is_ever_blocked(rate: GivenFunction, others: Array) -> Array:
    rates = jax.vmap(lambda m: real(rate(jnp.int32(1), m)))(others)
    return (rates[0] > 0) & jnp.any(rates <= 0)


def _scatter_on_the_host(
    sites: int, particles: int, capacity: int | None, *, rate: GivenFunction
) -> Draw:
    def evenly(generator: np.random.Generator, count: int) -> np.ndarray:
        state = particles // sites + (np.arange(sites) < particles % sites)
        return generator.permuted(np.broadcast_to(state, (count, sites)), axis=1)

    def independently(generator: np.random.Generator, count: int) -> np.ndarray:
        if particles > _FEW_A_SITE * sites:
            return generator.multinomial(particles, np.full(sites, 1 / sites), count)
        places = generator.integers(sites, size=(count, particles), dtype=np.int32)
        places += sites * np.arange(count, dtype=np.int32)[:, None]
        return np.bincount(places.ravel(), minlength=count * sites).reshape(count, sites)

    if capacity is not None or isinstance(rate, Attraction):
        return independently if capacity is None else evenly
    # The last number is repeated, so that gases of many sizes share one program.
    others = np.arange(max(1 << particles.bit_length(), 4096))
    blocked = Jitted(rate).call(_is_ever_blocked, np.minimum(others, max(particles, 1) - 1))
    return evenly if blocked else independently


@on_the_host(_scatter_on_the_host)
def _scatter(
    sites: int, particles: int, capacity: int | None, key: Array, *, rate: GivenFunction
) -> Array:
    def evenly() -> Array:
        # Each site takes one of the spare particles with the chance that keeps all sets equal.
        def place(spare: Array, site: tuple[Array, Array]) -> tuple[Array, Array]:
            draw, remaining = site
            taken = (jnp.minimum(draw * remaining, remaining - 1) < spare).astype(jnp.int32)
            return spare - taken, taken

        draws = jax.random.uniform(key, (sites,)), jnp.arange(sites, 0, -1)
        return particles // sites + jax.lax.scan(place, jnp.int32(particles % sites), draws)[1]

    def independently() -> Array:
        return (
            jnp.zeros(sites, jnp.int32).at[jax.random.randint(key, (particles,), 0, sites)].add(1)
        )

    if capacity is not None:
        return evenly()
    if isinstance(rate, Attraction):
        return independently()
    return jax.lax.cond(_fills_up(particles, rate), evenly, independently)


def _log_scatter(
    particles: int, capacity: int | None, state: Array, *, rate: GivenFunction
) -> Array:
    sites = state.size
    base, spare = divmod(particles, sites)
    log_sets = gammaln(sites + 1.0) - gammaln(spare + 1.0) - gammaln(sites - spare + 1.0)
    even = jnp.where(jnp.all((state == base) | (state == base + 1)), -log_sets, -jnp.inf)
    orders = gammaln(particles + 1.0) - jnp.sum(gammaln(real(state) + 1))
    independent = orders - particles * jnp.log(real(sites))
    return jnp.where((capacity is not None) | _fills_up(particles, rate), even, independent)
