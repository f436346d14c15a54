"""Tails with two phases or routes, against the chains that count."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxclone as jc
from benchmarks.common import header, row, timed
from benchmarks.hard.counting import Chain, law_of_the_count, share_above


class Tail(NamedTuple):
    name: str
    model: Any
    observable: Any
    asked: dict[str, Any]
    truth: Callable[[], float]


def _counted(
    name: str,
    model: Any,
    observable: Any,
    chain: Callable[[], Chain],
    time: float,
    side: str,
    count: int,
    reach: int = 0,
    units: tuple[float, float] = (1.0, 1.0),
    **more: Any,
) -> Tail:
    """A total beyond ``count``. One that can fall stays within ``reach`` of 0.

    The model's time and observable are in those ``units``, and the chain's in units of 1.
    """

    def truth() -> float:
        low, high = (-reach, reach) if reach else (0, count + 1)
        law = law_of_the_count(chain(), time, low, high, model.timeline.discrete)
        totals = np.arange(low, high + 1)
        return law[totals > count if side == "above" else totals < count].sum()

    length = time if model.timeline.discrete else time * units[0]
    asked = {side: count * units[1] / length, "time": length, **more}
    return Tail(f"{name}, {side} {count} by {time:g}", model, observable, asked, truth)


def _ring(sites: int, rate: Callable[[int, int, int], float], start: int) -> Chain:
    """Spins that flip, up to rotation."""

    def least(x: int) -> int:
        return min((x >> n | x << sites - n) & (2**sites - 1) for n in range(sites))

    def moves(x: int) -> Iterator[tuple[int, float, int]]:
        for n in range(sites):
            spins = (x >> (n + step) % sites & 1 for step in (0, -1, 1))
            yield least(x ^ 1 << n), rate(*spins), 1

    return Chain.of(least(start), moves)


def _contacts() -> Iterator[Tail]:
    for sites, infection, field, time, count in (
        *((6, 6.0, 0.1, 15, 45), (8, 8.0, 0.1, 20, 60), (8, 4.0, 0.01, 30, 120)),
        *((8, 8.0, 0.1, 20, 140), (10, 5.0, 0.05, 12, 70), (10, 3.0, 0.1, 25, 60)),
        *((13, 4.0, 0.05, 10, 60), (14, 6.0, 0.1, 12, 70), (14, 3.0, 0.02, 15, 100)),
        *((16, 5.0, 0.05, 8, 50), (16, 8.0, 0.1, 10, 80)),
    ):

        def rate(n: int, left: int, right: int, a: float = infection, b: float = field) -> float:
            return 1 if n else a * (left + right) + b

        chain = functools.partial(_ring, sites, rate, 2**sites - 1)
        name, model = (
            f"contact{sites, infection, field}",
            jc.models.contact(sites, infection, field),
        )
        yield _counted(name, model, "activity", chain, time, "below", count)


def _constrained() -> Iterator[Tail]:
    for both, sites, c, time, count in (
        *((1, 8, 0.5, 40, 60), (1, 10, 0.4, 30, 30), (0, 10, 0.5, 40, 20), (0, 8, 0.3, 80, 12)),
        *((1, 14, 0.5, 25, 50), (1, 16, 0.5, 20, 60), (0, 14, 0.5, 30, 25), (0, 16, 0.4, 30, 20)),
    ):

        def rate(n: int, left: int, right: int, c: float = c, both: int = both) -> float:
            return (1 - c if n else c) * (left + both * right)

        make = jc.models.fredrickson_andersen if both else jc.models.east
        chain, start = functools.partial(_ring, sites, rate, 2**sites - 1), np.ones(sites, int)
        name = f"{make.__name__}{sites, c}"
        yield _counted(name, make(sites, c), "activity", chain, time, "below", count, start=start)


def _switch(
    rates: tuple[float, ...], switch: float, back: float, counts: bool, units: tuple[float, float]
) -> tuple[Any, Any, Callable[[], Chain]]:
    """A counter whose rate steps along ``rates``. If the state ``counts``, it has no bound."""
    last = len(rates) - 1

    def own(x: jax.Array) -> jax.Array:
        each = jnp.array(rates)[x[0]], switch * (x[0] < last), back * (x[0] > 0)
        return jnp.array(each) / units[0]

    def moves(x: int) -> list[tuple[int, float, int]]:
        return [(x, rates[x], 1), (x + 1, switch * (x < last), 0), (x - 1, back * (x > 0), 0)]

    steps = jnp.array([[0, counts], [1, 0], [-1, 0]])
    model = jc.JumpProcess(lambda key: jnp.zeros(2, int), own, lambda x, event: x + steps[event])
    ticks = jc.Observable(lambda x, event: units[1] * (event == 0))
    return model, ticks, functools.partial(Chain.of, 0, moves)


def _switches() -> Iterator[Tail]:
    usual, odd = (1.0, 1.0), (1e-9, 4.11e-21)
    for rates, switch, back, units, time, side, count in (
        ((1, 10), 1e-8, 0, usual, 10, "above", 40),
        ((1, 10), 1e-8, 0, odd, 10, "above", 34),
        ((1, 10), 1e-12, 0.5, usual, 20, "above", 150),
        ((5, 0.2), 1e-9, 0, usual, 20, "below", 30),
        ((2, 0.5, 20), 1e-4, 1, usual, 15, "above", 90),
        ((3, 8, 0.1), 1e-5, 0.2, odd, 30, "below", 25),
    ):
        for counts in (False, True):
            name = (
                f"switch{rates} at {switch:g}{', unbounded' * counts}{', in SI' * (units == odd)}"
            )
            parts = _switch(rates, switch, back, counts, units)
            yield _counted(name, *parts, time, side, count, units=units)


def _coins() -> Iterator[Tail]:
    """A coin that is now and then swapped for a loaded one."""
    for heads, swap, back, time, side, count in (
        ((0.1, 0.9), 1e-10, 0.0, 100, "above", 50),
        ((0.5, 0.02), 1e-12, 0.01, 200, "below", 30),
        ((0.3, 0.7), 1e-6, 0.05, 300, "above", 160),
    ):
        changes = [(swap, back)[coin] for coin in (0, 1)]
        table = np.array(
            [
                [
                    (change if y != x else 1 - change) * p
                    for y in (0, 1)
                    for p in (1 - heads[y], heads[y])
                ]
                for x, change in enumerate(changes)
            ]
        )
        for counts in (False, True):

            def listed(x: jax.Array, table: np.ndarray = table, counts: bool = counts) -> Any:
                ends = [[y, face, (x[2] + face) * counts] for y in (0, 1) for face in (0, 1)]
                return jnp.array(ends), jnp.asarray(table)[x[0]]

            def step(key: jax.Array, x: jax.Array, listed: Any = listed) -> jax.Array:
                return jax.random.choice(key, listed(x)[0], p=listed(x)[1])

            def moves(x: int, table: np.ndarray = table) -> list[tuple[int, float, int]]:
                return [(n // 2, table[x, n], n % 2) for n in range(4)]

            model = jc.MarkovChain(lambda key: jnp.zeros(3, int), step, moves=listed)
            name, chain = (
                f"coins{heads}{', unbounded' * counts}",
                functools.partial(Chain.of, 0, moves),
            )
            yield _counted(name, model, jc.Observable(lambda x, y: y[1]), chain, time, side, count)


def _mean_field() -> Iterator[Tail]:
    """Spins that all infect one another. The chain needs only how many are up."""
    for spins, infection, field, time, count in (
        *((10, 4.0, 0.01, 20, 60), (20, 2.5, 0.01, 15, 80), (24, 3.0, 0.002, 10, 90)),
        *((32, 2.0, 0.005, 12, 100), (40, 2.0, 0.001, 10, 120), (30, 4.0, 0.01, 8, 70)),
    ):

        def rates(x: jax.Array, a: float = infection, b: float = field) -> jax.Array:
            return jnp.where(x == 1, 1.0, a * x.mean() + b)

        def moves(n: int, size: int = spins, a: float = infection, b: float = field) -> Any:
            return [(n - 1, n, 1), (n + 1, (size - n) * (a * n / size + b), 1)]

        model = jc.JumpProcess(
            lambda key, size=spins: jnp.ones(size, int), rates, lambda x, n: x.at[n].set(1 - x[n])
        )
        name, chain = (
            f"mean field{spins, infection, field}",
            functools.partial(Chain.of, spins, moves),
        )
        yield _counted(name, model, "activity", chain, time, "below", count)


def _schloegl(rates: tuple[float, ...], start: int) -> Chain:
    def moves(n: int) -> list[tuple[int, float, int]]:
        ups = (rates[0] + rates[2] * n * (n - 1)) * (n < 70)
        return [
            (n + 1, ups, 0),
            (n - 1, rates[1] * n, 1),
            (n - 1, rates[3] * n * (n - 1) * (n - 2), 0),
        ]

    return Chain.of(start, moves)


def _reactions() -> Iterator[Tail]:
    """Schloegl's model has a low and a high state. Its decays are counted."""
    for rates, start, time, side, count in (
        ((0.05, 2.0, 0.15, 0.002), 0, 10, "above", 60),
        ((0.2, 2.0, 0.2, 0.004), 0, 8, "above", 120),
        ((0.2, 1.0, 0.3, 0.01), 25, 6, "below", 25),
        ((0.5, 1.0, 0.25, 0.008), 26, 10, "below", 70),
    ):
        for capacity in (70, None):
            model = jc.models.reaction_network(
                [[1], [-1], [1], [-1]], rates, [start], [[0], [1], [2], [3]], capacity
            )
            if capacity is None and rates[3] < 0.005:
                continue  # The chain's bound of 70 would matter.
            name, chain = (
                f"Schloegl{rates}, up to {capacity}",
                functools.partial(_schloegl, rates, start),
            )
            yield _counted(name, model, "reaction_1", chain, time, side, count)


def _motors() -> Iterator[Tail]:
    """A motor that steps both ways, and whose gear may slip into reverse."""
    for slip, back, time, side, count in (
        (1e-7, 0.0, 15, "below", -5),
        (1e-9, 0.3, 20, "below", -30),
        (1e-4, 2.0, 25, "below", 10),
    ):
        for counts in (False, True):

            def moves(gear: Any, slip: float = slip, back: float = back) -> Any:
                shift = slip * (1 - gear) + back * gear
                return [
                    (gear, 4 - 3.5 * gear, 1),
                    (gear, 0.5 + 3.5 * gear, -1),
                    (1 - gear, shift, 0),
                ]

            gains = jnp.array([1, -1, 0])
            model = jc.JumpProcess(
                lambda key: jnp.zeros(2, int),
                lambda x, moves=moves: jnp.array([move[1] for move in moves(x[0])]),
                lambda x, n, counts=counts, g=gains: jnp.array(
                    [x[0] ^ (n == 2), x[1] + counts * g[n]]
                ),
            )
            steps = jc.Observable(lambda x, n, g=gains: g[n])
            name, chain = (
                f"motor at {slip:g}{', unbounded' * counts}",
                functools.partial(Chain.of, 0, moves),
            )
            yield _counted(name, model, steps, chain, time, side, count, reach=300)


def _wells() -> Iterator[Tail]:
    """A walk between two wells, and its time in the right half. It starts on the left."""
    for sites, barrier, time, share in (
        *((9, 12.0, 30, 0.5), (9, 25.0, 30, 0.9), (15, 20.0, 50, 0.2)),
        *((21, 30.0, 40, 0.6), (5, 18.0, 200, 0.05)),
    ):
        energy = barrier * np.sin(np.linspace(0, np.pi, sites)) ** 2
        near = np.abs(np.subtract.outer(*[np.arange(sites)] * 2)) == 1
        rates = near * np.minimum(1, np.exp(np.subtract.outer(energy, energy)))

        def truth(rates: np.ndarray = rates, time: float = time, share: float = share) -> float:
            chain = Chain.of(0, lambda x: [(y, rate, 0) for y, rate in enumerate(rates[x])])
            return share_above(chain, time, lambda x: x > len(rates) // 2, share)

        right = jc.Observable(per_time=lambda x, half=sites // 2: x > half)
        name, model = (
            f"wells{sites, barrier}, above {share} by {time}",
            jc.JumpProcess.from_matrix(rates),
        )
        yield Tail(name, model, right, {"above": share, "time": time}, truth)


def cases() -> Iterator[Tail]:
    for family in (
        _contacts,
        _constrained,
        _switches,
        _coins,
        _mean_field,
        _reactions,
        _motors,
        _wells,
    ):
        yield from family()


def hard_tails() -> None:
    """Each tail with the default arguments, and with no search for routes."""
    warnings.simplefilter("ignore", jc.ReliabilityWarning)
    header(
        "case", "truth", "value / truth", "errors off", "causes", "seconds", "without the search"
    )
    verdicts: dict[bool, list[str]] = {True: [], False: []}
    for tail in cases():
        truth, cells = tail.truth(), []
        for search, found in verdicts.items():
            options = tail.asked | {"progress": False, "self_check": search}
            result, seconds = timed(jc.probability, tail.model, tail.observable, **options)
            off = abs(result.value - truth) / max(result.stderr, 1e-300)
            found.append("flagged" if result.causes else "right" if off <= 4 else "wrong")
            cells += [result.value / truth, off, result.causes, seconds] if search else [found[-1]]
        row(tail.name, truth, *cells)
    header("search", "right", "flagged", "wrong and unflagged")
    for search, found in verdicts.items():
        row(search, *map(found.count, ("right", "flagged", "wrong")))
