"""``finite_time`` keeps the digits of a mass that is almost 1."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxclone as jc
from jaxclone.exact import evolution

LAST = 30
at_the_end = jc.Observable(per_time=lambda n: jnp.where(n == LAST, -jnp.inf, 0.0))


@pytest.fixture(params=[False, True], ids=["powers", "squaring"], autouse=True)
def method(request, monkeypatch):
    monkeypatch.setattr(evolution, "_squaring_pays", lambda *_: request.param)


@pytest.mark.parametrize("time", [0.5, 8.0, 40.0])
@pytest.mark.parametrize("rate", [2.0**-20, 1.0])
def test_a_counter_reaches_its_end_as_poisson_says(time, rate):
    counter = jc.JumpProcess.from_matrix(np.diag(np.full(LAST, rate), 1))
    found = jc.exact.finite_time(counter, at_the_end, 1.0, time / rate).log_normalizer
    assert -np.expm1(found) == pytest.approx(scipy.stats.poisson.sf(LAST - 1, time), 1e-10, 0)


@pytest.mark.parametrize("steps", [32, 60, 150])
def test_a_chain_reaches_its_end_as_the_binomial_says(steps):
    moves = np.diag(np.r_[np.full(LAST, 0.75), 1]) + np.diag(np.full(LAST, 0.25), 1)
    found = jc.exact.finite_time(jc.MarkovChain.from_matrix(moves), at_the_end, 1.0, steps)
    truth = scipy.stats.binom.sf(LAST - 1, steps - 1, 0.25)
    assert -np.expm1(found.log_normalizer) == pytest.approx(truth, 1e-10, 0)


def test_a_start_that_is_seldom_dead():
    start = np.r_[0.3, 0.7, np.zeros(LAST - 2), 1e-25]
    still = jc.JumpProcess.from_matrix(np.zeros((LAST + 1, LAST + 1)), start=start)
    found = jc.exact.finite_time(still, at_the_end, 1.0, 1.0).log_normalizer
    assert found == pytest.approx(-1e-25, 1e-10, 0)
