"""Guides, networks, matrices and Rejection on the native loops, through the public calls."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, assert_unbiased, assert_within, small_inclusion, triangle, winding

import jaxclone as jc
from jaxclone.exact.states import explore
from jaxclone.guides.family import Sum

m, g = jc.models, jc.guides
slow = pytest.mark.slow
dimers = m.reaction_network([[1, 0], [-2, 1], [0, -1]], [2.0, 0.3, 1.0], [1, 0], capacity=[6, 3])
slow_bond = jc.LatticeGas(6, 3, lambda n, m: 1 - m, 0.8, capacity=1, factors=[1, 1, 0.3, 1, 2, 1])
REJECTION = {"engine": "event", "selection": jc.selection.Rejection()}


def poor_guide(model, family, spread):
    family = g.Table(explore(model, (), 1000).states) if family == "table" else family
    generator, start = np.random.default_rng(3), family.init(model, jax.random.key(0))
    return jc.Guide(family, jax.tree.map(lambda x: x + generator.normal(0, spread, x.shape), start))


POOR = {
    "pairs": (slow_bond, jc.observables.bond_current(slow_bond, 2), g.Pairs(), 0.15),
    "clusters": (m.glauber_ising(5, 0.5), "energy", g.Clusters(3), 0.15),
    "occupations": (small_inclusion, "current", Sum(g.Occupations(), g.Pairs()), 0.03),
    "network": (dimers, "species_0", "table", 0.3),
    "matrix": (triangle, winding, "table", 0.2),
}


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(x, marks=[slow, *[pytest.mark.every_stack] * (x in ("pairs", "network"))])
        for x in POOR
    ],
)
@pytest.mark.unreliable
def test_a_poor_guide_leaves_the_normaliser_unbiased_with_two_clones(case):
    model, observable, *form = POOR[case]
    question, guide = (model, observable, [-0.3, 0.2]), poor_guide(model, *form)
    result = jc.scgf(*question, guide=guide, clones=2, time=1.0, replicas=2000)
    truth = jc.exact.finite_time(*question, time=1.0).log_normalizer
    assert result.settings["loop"] == "native" and result.selections.sum() > 100
    assert_unbiased(np.exp(result.log_normalizer - truth[:, None]), 1, precise_to=0.04)


@pytest.mark.parametrize("case", [pytest.param(x, marks=slow) for x in POOR])
def test_both_back_ends_agree_with_diagonalisation_under_a_poor_guide(case):
    model, observable, *form = POOR[case]
    guide, step = poor_guide(model, *form), 1e-4
    below, truth, above = jc.exact.scgf(model, observable, [0.2 - step, 0.2, 0.2 + step])
    for loop in ("native", "array"):
        result = jc.scgf(model, observable, 0.2, guide=guide, time=40.0, replicas=24, loop=loop)
        assert_within(result.value - result.bias, truth, result.stderr, precise_to=0.005)
        assert_within(
            result.mean, (above - below) / (2 * step), result.mean_stderr, precise_to=0.03
        )


@slow
@pytest.mark.parametrize("options", [{"guide": jc.Guide(g.Clusters(1, 2), np.zeros(2))}, REJECTION])
def test_beyond_its_table_a_lattice_goes_on_in_the_array_program(options):
    """Free particles, whose SCGF is known. With 64 clones the table ends at 127."""
    model = jc.LatticeGas(3, 380, lambda n, m: n, 0.7, init=lambda key: jnp.array([127, 127, 126]))
    with pytest.warns(UserWarning, match="0 to 127, so the array program runs"):
        result = jc.scgf(
            model, "current", 0.5, clones=64, time=0.5, keep_population=True, **options
        )
    growth = 0.7 * np.exp(0.5) + 0.3 * np.exp(-0.5)
    np.testing.assert_allclose(result.log_normalizer, 0.5 * 380 * (growth - 1), rtol=1e-5)
    jumps = 64 * 0.5 * 380 * growth
    assert abs(result.jumps - jumps) < 4 * jumps**0.5 and result.population.max() > 127


@slow
@pytest.mark.unreliable
def test_rejection_is_unbiased_with_three_clones_and_right_with_many():
    question = slow_bond, "activity", [-0.6, 0.7]
    result = jc.scgf(*question, clones=3, time=2.0, replicas=2000, **REJECTION)
    truth = jc.exact.finite_time(*question, time=2.0).log_normalizer
    assert result.settings["loop"] == "native" and result.selections.sum() > 100
    assert_unbiased(np.exp(result.log_normalizer - truth[:, None]), 1, precise_to=0.02)
    # The slow bond makes the start linger.
    result = jc.scgf(*question, clones=500, time=80.0, burn_in=40.0, replicas=24, **REJECTION)
    below, truth, above = jc.exact.scgf(*question[:2], np.add.outer([-1e-4, 0, 1e-4], question[2]))
    assert_within(result.value - result.bias, truth, result.stderr, precise_to=0.003)
    assert_within(result.mean, (above - below) / 2e-4, result.mean_stderr, precise_to=0.03)


@slow
def test_rejection_lets_all_clones_be_absorbed():
    """Each of 70 sites decays once, at a rate of its own."""
    rates = np.linspace(1, 3, 70)
    decay = jc.Rule([0], lambda a: a, lambda a: (0 * a,), factors=rates)
    model = jc.Lattice(70, [decay], lambda key: jnp.ones(70, int))
    options = {"clones": 64, "time": 1e3, "replicas": 100, "keep_population": True}
    result = jc.scgf(model, "activity", 0.05, **options, **REJECTION)
    assert result.settings["loop"] == "native" and not result.population.any()
    assert_unbiased(np.exp(result.log_normalizer - 70 * 0.05), 1, precise_to=0.01)


@slow
@pytest.mark.unreliable
def test_a_format_2_checkpoint_of_a_network_extends(tmp_path):
    path = shutil.copy(ROOT / "tests" / "format_2" / "network.checkpoint", tmp_path)
    result = jc.scgf(dimers, "species_0", -0.2, clones=32, time=4000.0, checkpoint=path)
    assert result.settings["burn_in"] == 4.0 and result.settings["loop"] == "native"
    truth = jc.exact.scgf(dimers, "species_0", -0.2)
    assert_within(result.value - result.bias, truth, result.stderr, precise_to=0.002)


@slow
def test_a_count_that_would_overflow_stops_the_run():
    model = m.reaction_network([[2**20]], [1.0], [2**31 - 2**23])
    with pytest.raises(ValueError, match="rates gave the rate nan"):
        jc.scgf(model, "activity", 0.1, clones=16, loop="native")


def test_one_networks_rates_with_anothers_jumps_stay_off_the_native_loop():
    single, double = (m.reaction_network([[n], [-1]], [1.0, 1.0], [0]) for n in (1, 2))
    mixed = jc.JumpProcess(single.init, single.rates, double.jump)
    with pytest.raises(ValueError, match="loop='native' needs the rates and the jumps of one"):
        jc.scgf(mixed, "activity", 0.1, loop="native")
