"""The built-in models against closed forms and symmetries."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import triangle

import jaxclone as jc

m = jc.models


def test_glauber_ising_matches_its_free_fermion_solution():
    sites, beta, k = 8, 0.4, -0.3
    gamma, waves = np.tanh(2 * beta), np.pi * (2 * np.arange(sites) + 1) / sites
    # Jack and Sollich, Prog. Theor. Phys. Suppl. 184 (2010), with these rates half of theirs.
    hop = np.exp(k)
    energies = np.hypot(hop * np.cos(waves) - gamma, hop * np.sqrt(1 - gamma**2) * np.sin(waves))
    model = jc.models.glauber_ising(sites=sites, beta=beta)
    assert jc.exact.scgf(model, "activity", k) == pytest.approx(np.sum(energies - 1) / 2, abs=1e-9)


def test_reaction_networks():
    birth_death = jc.models.reaction_network([[1], [-1]], [2.0, 1.0], start=[0], capacity=60)
    k = np.array([-0.5, 0.3])
    np.testing.assert_allclose(
        jc.exact.scgf(birth_death, "species_0", k), 2 * k / (1 - k), atol=1e-8
    )
    pairing = jc.models.reaction_network([[-1, 1]], [0.5], start=[4, 0], reactants=[[2, 0]])
    np.testing.assert_allclose(pairing.rates(jnp.array([4, 0])), [0.5 * 4 * 3])


@pytest.mark.parametrize(
    "model",
    [
        jc.models.open_exclusion(sites=4, p=0.7, alpha=0.9, beta=0.7, gamma=0.1, delta=0.2),
        jc.models.zero_range(sites=4, particles=3, b=2.0, p=0.8),
        triangle,
    ],
)
def test_gallavotti_cohen_symmetry(model):
    values = jc.exact.scgf(model, jc.observables.entropy_production(model), [0.3, -1.3, -1.0])
    assert values[0] > 0.01
    np.testing.assert_allclose(values[1:], [values[0], 0], atol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: m.exclusion(4, 5, 0.5), "particles=5.*0 to 4"),
        (lambda: m.inclusion(1, 5, 1.0, 0.5), "sites=1"),
        (lambda: m.inclusion(4, 5, -1.0, 0.5), "d=-1.0"),
        (lambda: m.zero_range(4, 5, 1.0, 1.5), "p=1.5.*between 0 and 1"),
        (lambda: m.contact(4, np.nan, 0.0), "infection=nan"),
        (lambda: m.reaction_network([[-2]], [1.0], [3], reactants=[[1]]), "reactants"),
        (lambda: jc.JumpProcess.from_matrix([[0, -1], [1, 0]]), r"W\[0, 1\]=-1.0"),
        (lambda: jc.JumpProcess.from_matrix([[-1, 2], [1, -2]]), "transpose"),
        (lambda: jc.MarkovChain.from_matrix([[0.5, 0.6], [1, 0]]), "row 0 of P sums to 1.1"),
        (lambda: jc.selection.KillClone("mode"), "level='mode'"),
    ],
)
def test_impossible_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        make()
