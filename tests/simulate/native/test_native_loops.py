"""The native loops alone, against the plain definition of each model."""

import chex
import graphs
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattices import CASES, cycle, random_levels, spread, swap, trade
from support import ROOT, in_tiers, output_of, python

import jaxclone as jc
from jaxclone._core.pytrees import real_dtype
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.exact.states import explore
from jaxclone.guides.family import Guiding, Sum, Switched
from jaxclone.simulate.native.compiler import bridge
from jaxclone.simulate.native.gpu import kernels
from jaxclone.simulate.native.handles import Handle
from jaxclone.simulate.native.lattices import one_word_loop
from jaxclone.simulate.native.lattices.pattern_table import PatternTables
from jaxclone.simulate.native.loops_of_a_run import Loops
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems, Varying
from jaxclone.simulate.support import dynamics_on, native_loops

m, o, g = jc.models, jc.observables, jc.guides
SEED = np.array([1, 2], np.uint32)
step = jc.Rule([0, 1], lambda a, b: 1 + 0.5 * jnp.sin(a - b), lambda a, b: (a + 3, b - 2))
both_up = jc.Rule([0, 2], lambda a, b: 1.0 * (a == 0), lambda a, b: (a + 1, b + 1))
down = jc.Rule([0], lambda a: 1.0 * (a > 0), lambda a: (a - 1,))
wide = jc.Rule(range(-10, 11), lambda *n: 1.0 + sum(n), lambda *n: (1 - n[0], *n[1:]))

PROBLEMS = {name: case[1:] for name, case in CASES.items() if case[0] != "General"} | {
    "long and open": (m.open_exclusion(300, 0.6, 0.9, 0.7, 0.1, 0.2), ["current", "occupation"]),
    "one word, with 1s outside": (
        jc.Lattice((3, 5), [spread], random_levels((3, 5), 2), periodic=False, outside=1),
        "occupation",
    ),
    "heights that leave the table": (
        jc.Lattice(70, [step], random_levels((70,), 3), levels=None, periodic=False, outside=-1),
        ["activity", "occupation"],
    ),
    "too wide for a table": (jc.Lattice(30, [wide], random_levels((30,), 2)), "activity"),
    "round its own ring": (jc.Lattice(2, [both_up, down], random_levels((2,), 1)), "occupation"),
    "sites that no rule reads": (
        jc.Lattice(40, [cycle], random_levels((40,), 3), levels=3),
        "occupation",
    ),
}


def _mixed(model, weights=None):
    """Terms of every kind in one observable, and a second that has an h."""
    pair = ((0, 0), (1, 1)) if len(model.grid.shape) > 1 else (0, 2)
    some = [(0, 1), (2, 2)] if len(model.grid.shape) > 1 else [0, 3, -1]
    on_sites = o.site_terms(model, pair, lambda a, b: jnp.cos(a - 2.0 * b), weights=weights)
    on_jumps = o.jump_terms(model, 0, lambda *n: jnp.sin(1.0 + n[0] - 2 * n[1]), at=some)
    return model, [
        on_sites + on_jumps + o.jump_terms(model, 0, lambda *n: 0.25),
        o.occupation(some),
    ]


def _with(model, observable):
    return model, observable(model)


def _disorder(*shape):
    return np.random.default_rng(0).uniform(0.2, 2, shape)


ising, gas = m.glauber_ising(37, 0.5, 0.8, 0.2), m.inclusion(16, 30, 0.37, 0.7)
rough_step = jc.Rule([0, 1], step.rate, step.update, factors=_disorder(70))
rough_spread = jc.Rule(spread.offsets, spread.rate, spread.update, factors=_disorder(5, 7))
species = jc.Rule([0, 1], lambda a, b: 1.0 + a, lambda a, b: (b, a), counts={"current": 1})
PROBLEMS |= {
    "a bond in one word": _with(m.open_exclusion(9, 0.6, 0.9, 0.7, 0.1, 0.2), o.bond_current),
    "a bond in a table": _with(gas, o.bond_current),
    "a bond, with species": _with(
        jc.Lattice(7, [species], random_levels((7,), 3), levels=3), o.bond_current
    ),
    "entropy in one word": _with(ising, o.entropy_production),
    "entropy in a table": _with(gas, o.entropy_production),
    "energy in one word": (ising, ["energy", "magnetisation"]),
    "energy in a table": (m.glauber_ising(90, 0.5, 0.8, 0.2), ["magnetisation", "energy"]),
    "terms in one word": _mixed(m.exclusion(20, 8, 0.7)),
    "weights in one word": _mixed(m.exclusion(61, 28, 0.7), _disorder(61) - 1),
    "terms and disorder": _mixed(
        jc.LatticeGas(70, 99, lambda n, m: n**0.5, 0.6, factors=_disorder(70)), _disorder(70) - 1
    ),
    "terms and disorder on a grid": _mixed(
        jc.Lattice((5, 7), [rough_spread, swap], random_levels((5, 7), 2), periodic=False)
    ),
    "terms and disorder beyond the table": _mixed(
        jc.Lattice(70, [rough_step], random_levels((70,), 3), levels=None), _disorder(70) - 1
    ),
}


def _network(reactions, species, capacity=None):
    """Each species is made and decays; the other reactions are random, of orders up to 3."""
    generator, single = np.random.default_rng(1), np.eye(species, dtype=int)
    needs, made = generator.multinomial(
        generator.integers(0, 3, (2, reactions - 2 * species)) + np.c_[[1, 0]],
        [1 / species] * species,
    )
    changes, needs = (
        np.vstack([single, -single, made - needs]),
        np.vstack([0 * single, single, needs]),
    )
    rates = generator.uniform(0.2, 1, reactions) * 0.3 ** needs.sum(axis=1)
    return m.reaction_network(changes, rates, np.full(species, 2), needs, capacity)


def _matrix(states, density):
    generator = np.random.default_rng(2)
    rates = generator.uniform(size=(states, states)) * (
        generator.random((states, states)) < density
    )
    return jc.JumpProcess.from_matrix(
        (rates + np.roll(np.eye(states), 1, 1)) * (1 - np.eye(states))
    )


def _table(model):
    return g.Table(explore(model, (), 10_000).states)


by_event = jc.Observable(lambda state, event: jnp.cos(1.0 * event))
by_both = jc.Observable(lambda x, y: jnp.sin(x - 2.0 * y), lambda x: jnp.cos(1.0 * x))
hops = [
    jc.Rule([(0, 0), to], lambda a, b: a * (1 - b), lambda a, b: (a - 1, b + 1))
    for to in ((0, 1), (-1, 0), (1, -1))
]
source = jc.Rule([(0, 0)], lambda a: 1 - a, lambda a: (a + 1,))
source_1d = jc.Rule([0], source.rate, source.update)
capped, wide_rows = _network(9, 3, capacity=[3, 6, 4]), _matrix(90, 0.9)
PROBLEMS |= {
    "pairs on a ring": (m.exclusion(150, 70, 0.7), "current", g.Pairs()),
    "pairs, with a rule that never acts": (m.exclusion(32, 9, 1.0), "current", Switched(g.Pairs())),
    "pairs and a bond": (*PROBLEMS["a bond in one word"], g.Pairs()),
    "steady pairs on a grid": (
        jc.Lattice((4, 5), hops, random_levels((4, 5), 2)),
        "occupation",
        g.Pairs(),
    ),
    "steady pairs that cross an edge": (
        jc.Lattice((4, 5), [*hops, source], random_levels((4, 5), 2), periodic=False, outside=0),
        "activity",
        g.Pairs(),
    ),
    "steady pairs and clusters": (*PROBLEMS["terms in one word"], Sum(g.Clusters(), g.Pairs())),
    "pairs on a grid": (*PROBLEMS["grid of bits"], g.Pairs()),
    "pairs on an open grid": (*PROBLEMS["open grid of bits"], g.Pairs()),
    "pairs, terms and disorder": (*PROBLEMS["terms and disorder on a grid"], g.Pairs()),
    "clusters": (m.glauber_ising(200, 0.5), ["activity", "energy"], g.Clusters()),
    "clusters too wide to fold": (m.east(40, 0.4), "activity", g.Clusters(9)),
    "folded clusters, switched": (m.exclusion(21, 9, 0.7), "current", Switched(g.Clusters(3))),
    "folded clusters on a grid": (*PROBLEMS["terms and disorder on a grid"], g.Clusters(1)),
    "clusters on a grid": (*PROBLEMS["grid of bits"], g.Clusters(3)),
    "clusters on an open grid": (*PROBLEMS["open grid of bits"], g.Clusters(2)),
    "clusters on an open chain": (*PROBLEMS["open chain of three levels"], g.Clusters(3, 2)),
    "clusters round a small ring": (m.fredrickson_andersen(3, 0.4), "activity", g.Clusters()),
    "clusters of one site": (
        jc.Lattice(20, [source_1d, down], random_levels((20,), 2)),
        "occupation",
        g.Clusters(1),
    ),
    "occupations": (*PROBLEMS["terms and disorder"], g.Occupations(levels=4)),
    "occupations round a small ring": (m.inclusion(3, 9, 1.0, 0.7), "current", g.Occupations()),
    "occupations and pairs": (gas, "current", Sum(g.Occupations(), g.Pairs())),
    "a network": (_network(14, 4), [by_event, "species_2"]),
    "a large network": (_network(600, 40), ["species_1", by_event]),
    "a large network with a capacity": (_network(70, 9, capacity=3), "activity"),
    "a network with a table": (capped, ["reaction_1", "species_0"], _table(capped)),
    "a matrix": (_matrix(12, 0.2), by_both),
    "a matrix with long rows": (wide_rows, [by_both, "activity"], _table(wide_rows)),
}
weighted, simple = graphs.awkward(), graphs.awkward(600, directed=False, weighted=False)
epidemic, particles = (
    m.sis(simple, 0.4, field=0.1),
    graphs.on(weighted, [graphs.hop, graphs.cycle], 5),
)
spins = graphs.on(weighted, [graphs.glauber, graphs.voter])
PROBLEMS |= {
    "an epidemic": (epidemic, ["infections", "occupation"]),
    "an epidemic with a guide": (epidemic, ["activity", o.occupation(["alone", 0])], g.Nodes()),
    "spins on a graph": (spins, [by_event, o.node_terms(spins, jnp.cos, weights=_disorder(40))]),
    "swaps on a graph": (graphs.on(simple, [graphs.swap, graphs.infect, graphs.recover]), "hops"),
    "particles on a graph": (particles, ["cost", o.node_terms(particles, jnp.square)]),
}
QUICK = (
    "particles on a graph",
    "pairs and a bond",
    "a network with a table",
    "terms in one word",
    "inclusion, long",
    "exclusion",
    "heights that leave the table",
)


def problem_of(model, observable, family=None, k=(0.4, -0.2)):
    """A guide has random parameters."""
    observables, guide, generator = model.resolve(observable), None, np.random.default_rng(0)
    if family is not None:
        switched = isinstance(family, Switched)
        start = (family.family if switched else family).init(model, jax.random.key(0))
        spread = 1 if isinstance(family, g.Table) else 0.3 if model.levels == 2 else 0.03
        parameters = jax.tree.map(lambda x: x + spread * generator.normal(size=x.shape), start)
        guide = Guiding(family, (parameters, True) if switched else parameters)
    return Problem(model, observables, np.array(k[: len(observables)], "f4"), guide)


def loop_of(problem, covered):
    problems = Problems(problem.replace(k=Varying(problem.k[None])))
    return Loops(dynamics_on(covered, problem), 16, PatternTables(Jitted()), 1).at(problems, 0)


def native(problem, clones, cores=2, fused=False):
    """(states, time, most jumps) -> the lanes, with plain states"""
    covered, lanes = native_loops(problem).coverage("lockstep", 16), -(-clones // 16) * 16
    covered = covered._replace(fused=fused)
    dynamics, loop = dynamics_on(covered, problem), covered.base and loop_of(problem, covered)
    handle = covered.base and not fused and Handle(loop, lanes, cores)
    if fused:
        kernels.load(loop.routine)

    def run(address, packed, time, limit):
        traced = dynamics_on(covered, problem)
        traced.use(address, not (covered.complete or fused))
        return traced.advance(packed, time, 0, SEED, limit)

    def arguments(states, time, limit):
        address = loop if fused else bridge.wide([handle and handle.address])
        times = np.full(clones, time, real_dtype())
        return address, dynamics.pack(np.asarray(states, np.int32)), times, np.int32(limit)

    with bridge.collecting() as routines:
        blank = np.zeros((clones, *problem.state_shape().shape))
        program = jax.jit(run).lower(*arguments(blank, 1, 1)).compile()
    for routine in routines:
        routine.address()

    def advance(*given):
        ended = jax.device_get(program(*arguments(*given)))
        return ended._replace(clones=dynamics.unpack(ended.clones))

    return advance


@pytest.mark.parametrize("case", in_tiers(PROBLEMS, QUICK))
def test_jumps_and_potentials_match_the_plain_model(case):
    compare_with_the_plain_model(case)


def compare_with_the_plain_model(case, fused=False):
    problem, clones, key = problem_of(*PROBLEMS[case]), 20_001, jax.random.key(0)
    run, inspect = native(problem, clones, fused=fused), jax.jit(problem.inspect)
    log_r = jax.jit(lambda states: jax.vmap(problem.log_r())(states))

    def plain(state):
        found = jax.device_get(inspect(key, state))
        ratios = np.where(found["rates"] > 0, log_r(found["targets"]) - found["log_r"], 0)
        rates = found["rates"] * np.exp(found["g"] @ problem.k + ratios)
        return found, rates, rates.sum() - found["rates"].sum() + found["h"] @ problem.k

    start = np.asarray(jax.jit(problem.model.start)(key))
    (found, rates, potential), states = plain(start), np.broadcast_to(start, (clones, *start.shape))
    time = 30 / rates.sum()
    once = run(states, time, 1)
    waits = time - once.remaining
    assert np.all(once.ticks == 1) and abs(waits.mean() * rates.sum() - 1) < 4 / clones**0.5
    np.testing.assert_allclose(
        once.log_weights, potential * waits, atol=3e-5 * (1 + abs(potential * time))
    )
    law = {}
    for target, rate in zip(found["targets"], rates / rates.sum(), strict=True):
        law[target.tobytes()] = law.get(target.tobytes(), 0) + rate
    targets, counts = np.unique(once.clones, axis=0, return_counts=True)
    expected = clones * np.array([law[target.tobytes()] for target in targets])
    freedom = sum(chance > 0 for chance in law.values())
    chi_square = np.sum((counts - expected) ** 2 / expected) + clones - expected.sum()
    assert expected.all() and chi_square < freedom + 5 * (2 * freedom) ** 0.5

    # The same draws, one jump further, show the rates that 150 local updates have left.
    some = np.arange(clones) < 2000
    before, after = (run(states, 300 * time * some, limit) for limit in (150, 151))
    assert np.array_equal(after.ticks, 151 * some)
    for clone in np.argsort(after.remaining - before.remaining)[:8]:
        found, rates, potential = plain(before.clones[clone])
        held = float(before.remaining[clone]) - after.remaining[clone]
        gained = after.log_weights[clone] - before.log_weights[clone]
        assert gained / held == pytest.approx(
            float(potential), rel=3e-3, abs=1e-4 * float(rates.sum())
        )
        increments = np.array(after.increments)[:, clone] - np.array(before.increments)[:, clone]
        moved = (found["targets"] == after.clones[clone]).reshape(len(rates), -1).all(axis=1)
        counted = np.isclose(found["g"] + found["h"] * held, increments, rtol=3e-3, atol=1e-3).all(
            1
        )
        assert np.any(moved & counted & (rates > 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "exclusion",
        "long and open",
        "heights that leave the table",
        "weights in one word",
        "terms and disorder",
        "terms and disorder beyond the table",
        "occupations and pairs",
        "a network with a table",
        "a matrix",
        "spins on a graph",
        "particles on a graph",
    ],
)
def test_each_loop_in_float64(x64, case):
    compare_with_the_plain_model(case)


@pytest.mark.every_stack
@pytest.mark.parametrize("case", ["exclusion", "inclusion, crowded"])
def test_results_do_not_depend_on_the_number_of_cores(case):
    problem, results = problem_of(*PROBLEMS[case]), []
    states = jax.vmap(problem.model.start)(jax.random.split(jax.random.key(0), 3000))
    for cores in (1, 7):
        results.append(native(problem, 3000, cores)(states, 5.0, 100))
    assert results[0].ticks.min() > 20
    jax.tree.map(np.testing.assert_array_equal, *results)


def test_results_do_not_depend_on_the_processors_arrangement_of_lanes(monkeypatch):
    problem, results = problem_of(*PROBLEMS["exclusion"]), []
    states = np.random.default_rng(0).integers(2, size=(100, 64))
    # Those for this processor, for AVX-512, and for one that cannot deposit bits.
    for lanes in (one_word_loop.LANES, (32, 1, False), (16, 2, False)):
        monkeypatch.setattr(one_word_loop, "LANES", one_word_loop.Lanes(*lanes))
        results.append(native(problem, 100)(states, 5.0, 100))
    assert results[0].ticks.min() > 20
    chex.assert_trees_all_equal(*results)


def check_bounds():
    """Run where JAXCLONE_BOUNDSCHECK=1, so that any stray access fails the call."""
    generator = np.random.default_rng(0)
    wild = jc.Rule(
        [0, 1],
        lambda a, b: jnp.array([1.0] * 57 + [jnp.nan, -1.0, jnp.inf, 1e38])[(a + b) % 61],
        lambda a, b: (a * 2**29 + 1, -b),
    )
    models = [
        m.exclusion(33, 9, 0.7),
        m.inclusion(300, 40, 1.0, 0.7),
        jc.Lattice(
            5, [wild, trade], random_levels((5,), 2), levels=None, periodic=False, outside=3
        ),
    ]
    for model in models:
        run, jumps = native(problem_of(model, "occupation"), 37), 0
        for low, high in ((0, 1), (0, 2), (0, 41), (-3, 300), (-(2**31), 2**31)):
            states = generator.integers(low, high, (37, model.sites))
            jumps += sum(run(states, time, 200).ticks.sum() for time in (5.0, np.nan, np.inf, -1))
        assert jumps > 100
    from jaxclone.simulate.native import sum_trees
    from jaxclone.simulate.native.lattices import tabled

    # Too few slots, to show that the checks are on.
    tabled.tree_shape = lambda leaves: sum_trees.Shape.of(leaves)._replace(stride=16)
    with pytest.raises(Exception, match="native loop of jaxclone"):
        native(problem_of(models[1], "occupation"), 37)(np.zeros((37, 300)), 1.0, 5)


@pytest.mark.slow
def test_no_input_leads_out_of_bounds_and_nothing_is_written_to_the_package():
    def listing():
        files = (ROOT / "jaxclone").rglob("*")
        return {path for path in files if path.is_file() and ".pyc" not in path.name}

    before, code = (
        listing(),
        "import simulate.native.test_native_loops as t; t.check_bounds(); print('checked')",
    )
    assert output_of(python("-c", code, JAXCLONE_BOUNDSCHECK="1")).strip() == "checked"
    assert listing() == before


def check_bounds_of_the_other_loops():
    generator = np.random.default_rng(0)
    for case in (
        "clusters on an open chain",
        "pairs on an open grid",
        "steady pairs that cross an edge",
        "pairs on a ring",
        "a network with a table",
        "a matrix",
    ):
        problem = problem_of(*PROBLEMS[case])
        run, shape = native(problem, 37), (37, *problem.state_shape().shape)
        for low, high in ((0, 2), (-3, 300), (-(2**31), 2**31)):
            for time in (5.0, np.nan, np.inf, -1):
                run(generator.integers(low, high, shape), time, 200)
    rejection = {"engine": "event", "selection": jc.selection.Rejection()}
    assert jc.scgf(
        m.inclusion(70, 9, 1.0, 0.7), "current", 0.3, clones=37, time=5.0, **rejection
    ).jumps
    # Whole native steps with selection, the stages around an array program, and the self-check.
    few = {"clones": 37, "time": 9.0, "replicas": 2}
    for model in (m.glauber_ising(9, 0.5), m.inclusion(5, 6, 1.0, 0.7)):
        assert jc.scgf(model, ["activity", "occupation"], [-0.7, 0.2], **few).selections.all()
    assert jc.scgf(m.ring_walk(5, 0.7), "occupation", 0.5, **few | {"time": 9}).selections.all()


@pytest.mark.slow
def test_no_input_leads_the_other_loops_out_of_bounds():
    code = "import simulate.native.test_native_loops as t; t.check_bounds_of_the_other_loops()"
    code += "; print('ok')"
    assert output_of(python("-c", code, JAXCLONE_BOUNDSCHECK="1")).strip() == "ok"


def check_rare_events():
    """Draws are confined to the 1e-8 of their range in which the rare rule has a tenth."""
    from jaxclone.simulate.native import clocks

    uniform = clocks.uniform
    rare = jc.Rule([0], lambda a: 1e-9, lambda a: (a,), counts={"rare": 1})
    fast = jc.Rule([0], lambda a: 1.0, lambda a: (1 - (a > 0),))
    # The one-word loop puts the rare rule first, and a table keeps the order given.
    for levels, squeeze in ((2, lambda u: u * 1e-8), (3, lambda u: 1 - u * 1e-8)):
        clocks.uniform = lambda *arguments, squeeze=squeeze: squeeze(uniform(*arguments))
        model = jc.Lattice(1, [fast, rare], random_levels((1,), 2), levels=levels)
        lanes = native(problem_of(model, "rare", k=[0.0]), 1000)(np.zeros((1000, 1)), 1e9, 1000)
        assert abs(lanes.increments[0].sum() / 1e6 - 0.1) < 4 * 3e-4


@pytest.mark.slow
def test_an_event_with_a_billionth_of_the_exit_rate_keeps_its_probability():
    code = "import simulate.native.test_native_loops as t; t.check_rare_events(); print('checked')"
    assert output_of(python("-c", code, JAXCLONE_CACHE="off")).strip() == "checked"
