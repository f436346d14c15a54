"""Counter-based random numbers that XLA can fuse into a hot loop.

The generator is Threefry, written as elementwise operations, with all its 20 rounds.
"""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core.pytrees import Array, ArrayLike, PyTree, real_dtype
from jaxclone._core.sines import sine_of_half_turns

#: What users may pass as ``key=``: an integer seed, a JAX key, or the two words of one.
Key = int | Array | np.ndarray

_HALF = np.uint32(2**31)
_FEW_SEEDS = 3
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# log(1 + x) / x for 1 + x within a factor sqrt(2) of 1: a Chebyshev fit, good to 3e-8.
LOG_SERIES = (
    0.0874394535,
    -0.143773306,
    0.149490955,
    -0.16560696,
    0.199569775,
    -0.250021535,
    0.333341833,
    -0.49999987,
    0.999999974,
)


def _four_rounds(left: Any, right: Any, rotations: Any, keys: Any, group: Any) -> tuple[Any, Any]:
    for bits in rotations:
        left = left + right
        right = ((right << bits) | (right >> (32 - bits))) ^ left
    return left + keys[0], right + keys[1] + group


def _schedule(seed: Any) -> list[Any]:
    keys = [seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA)]
    return [keys[place % 3] for place in range(7)]


def threefry(seed: Any, left: Any, right: Any) -> tuple[Any, Any]:
    """Threefry-2x32 with all 20 rounds, elementwise on NumPy or JAX uint32 arrays.

    It is JAX's own generator, whose CPU form is a loop that is too slow for every tick.
    """
    keys = _schedule(seed)
    left, right = left + keys[0], right + keys[1]
    for group in range(1, 6):
        rotations = _ROTATIONS[(group - 1) % 2]
        left, right = _four_rounds(left, right, rotations, keys[group:], np.uint32(group))
    return left, right


def in_pairs(seed: Array, numbers: Array, counter: ArrayLike) -> Array:
    """Run ``threefry`` on each number, and put its two words on a last axis.

    An accelerator would pay for each turn of the CPU's loop.
    """
    arguments = seed, numbers.astype(np.uint32), jnp.uint32(counter)
    return lax.platform_dependent(*arguments, cpu=_pairs_in_a_loop, default=_pairs_at_once)


@jax.jit  # This compiles nothing. It keeps the trace, which a CPU's programs only throw away.
def _pairs_at_once(seed: Array, numbers: Array, counter: Array) -> Array:
    if 0 < numbers.size <= _FEW_SEEDS:  # As scalars they need no kernel of their own.
        return jnp.stack([jnp.stack(threefry(seed, number, counter)) for number in numbers])
    return jnp.stack(threefry(seed, numbers, counter), axis=-1)


def _pairs_in_a_loop(seed: Array, numbers: Array, counter: Array) -> Array:
    """XLA would else compile the generator anew into each consumer."""
    keys, first = jnp.stack(_schedule(seed)), np.array([True, False])
    start = jnp.where(first, numbers[:, None], counter) + keys[:2]

    def four_rounds(group: Array, pairs: Array) -> Array:
        rotations = [jnp.where(group & 1, a, b) for a, b in np.array(_ROTATIONS, np.uint32).T]
        added = lax.dynamic_slice_in_dim(keys, group, 2, allow_negative_indices=False)
        words = _four_rounds(pairs[:, :1], pairs[:, 1:], rotations, added, jnp.uint32(group))
        return jnp.where(first, *words)

    return lax.fori_loop(1, 6, four_rounds, start)


def uniform(bits: Array) -> Array:
    """Uniform on [0, 1), with 24 bits in float32 and 32 bits in float64."""
    if real_dtype() == np.float64:
        return bits.astype(np.float64) * 2.0**-32
    return (bits >> 8).astype(np.int32).astype(np.float32) * 2.0**-24


def fine(bits: Array) -> Array:
    """Uniform on (0, 1), with 31 bits near 0."""
    return ((bits >> 1).astype(np.int32).astype(real_dtype()) + 0.5) * (2.0**-31 * (1 - 2.0**-23))


class Draw(NamedTuple):
    """64 random bits for one choice, which may take several stages."""

    first: Array
    second: Array

    def stirred(self) -> "Draw":
        """A new draw for the next stage of a choice.

        The map is one to one, and each word depends on both.
        """
        first = self.first * np.uint32(0x915F77F5) + self.second * np.uint32(0xADB4A92D)
        return Draw(first, self.second * np.uint32(0x2C9277B5) + first * np.uint32(0x93D765DD))


def finest(draw: Draw) -> Array:
    """Uniform on [0, 1), with 62 bits near 0."""
    high, low = ((word >> 1).astype(np.int32).astype(real_dtype()) for word in draw)
    return (high + low * 2.0**-31) * (2.0**-31 * (1 - 2.0**-23))


def exponential(bits: Array, spare: Array | np.uint32 = _HALF) -> Array:
    """Exponential with mean 1, finite and never negative. ``spare`` bits resolve a short wait."""
    high, low = ((word >> 1).astype(np.int32).astype(real_dtype()) for word in (~bits, spare))
    complement = (high + low * 2.0**-31) * 2.0**-31
    draw = (bits >> 1).astype(np.int32).astype(real_dtype()) + 0.5
    if real_dtype() == np.float64:
        return -jnp.where(complement < 0.25, jnp.log1p(-complement), jnp.log(draw * 2.0**-31))
    # The draw is 2^e m with m near 1. With no special cases to test, this is half the work of log.
    code = lax.bitcast_convert_type(draw, np.int32)
    e = (code - 0x3F3504F3) >> 23
    x = lax.bitcast_convert_type(code - (e << 23), np.float32) - 1
    x = jnp.where(complement < 0.25, -complement, x)
    series: Any = 0.0
    for coefficient in LOG_SERIES:
        series = series * x + np.float32(coefficient)
    return (31 - e).astype(np.float32) * np.float32(np.log(2)) - x * series


def two_normals(first: Array, second: Array) -> Array:
    """Independent standard normals, by Box and Muller's method. They reach 6.6.

    They are the parts of a complex number, since XLA would draw the words anew for each array.
    """
    radius = jnp.sqrt(2 * exponential(first))
    half_turns = (second | 1).astype(np.int32).astype(real_dtype()) * 2.0**-32
    sine, cosine = map(sine_of_half_turns, (half_turns, 0.5 - jnp.abs(half_turns)))
    return lax.complex(radius * sine, radius * jnp.where(second & 1, cosine, -cosine))


def below(bits: Array, count: ArrayLike) -> Array:
    """Uniform on 0, ..., count - 1, to within count / 2^32."""
    return (bits % jnp.asarray(count).astype(np.uint32)).astype(np.int32)


def words(key: Array, count: int) -> tuple[Array, Array]:
    """Two arrays of ``count`` random words from a key made by ``as_key``."""
    pairs = derive(seed_of(key), 0, count)
    return pairs[:, 0], pairs[:, 1]


def categorical(key: Array, logs: Array) -> Array:
    """An index in proportion to exp(logs), as the first of exponential clocks to ring.

    ``jax.random.categorical`` never gives one whose chance is below 1e-7, in float32.
    """
    waits = jnp.maximum(exponential(*words(key, logs.size)), 1e-30)
    return jnp.argmax(logs - jnp.log(waits))


def derive(seed: Array, counter: ArrayLike, count: int) -> Array:
    """``count`` independent seeds, shaped (count, 2)."""
    return in_pairs(seed, jnp.arange(count), counter)


def keys_for(seed: Array, numbers: Array) -> Array:
    """A JAX key for each number."""
    return as_key(in_pairs(seed, numbers, 0))


def as_key(seed: PyTree) -> Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def seed_of(key: Key) -> PyTree:
    """The two uint32 words of an integer seed or a JAX key."""
    if isinstance(key, np.ndarray | jax.Array):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            words = jax.random.key_data(key)
            return words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32)
        if key.dtype == np.uint32 and key.shape == (2,):
            return key
        if jnp.issubdtype(key.dtype, np.integer) and key.shape == ():
            traced = isinstance(key, jax.core.Tracer)
            return jnp.array([0, key]).astype(np.uint32) if traced else seed_of(int(key))
    whole = isinstance(key, numbers.Integral) and not isinstance(key, bool)
    if whole and -(2**63) <= int(key) < 2**64:
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    raise TypeError(f"key={key!r} is not a seed; pass a 64-bit integer or one jax.random.key.")


def population_seeds(key: Key, points: ArrayLike, replicas: ArrayLike) -> np.ndarray:
    """The seed of each (point, replica), which more points or replicas do not change."""
    counters = (np.array(each, np.uint32, ndmin=1) for each in (points, replicas))
    return np.stack(threefry(np.asarray(seed_of(key)), *counters), axis=-1)


def child_seed(key: Key, first: int, second: int = 2**32 - 1) -> np.ndarray:
    """The seed for one of the several runs that a call makes."""
    return population_seeds(key, first, second)[0]


def example_key() -> Array:
    """A key to trace a function with, whichever generator is the default."""
    return jax.random.key(0, impl="threefry2x32")
