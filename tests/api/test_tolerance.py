"""``tolerance=``."""

from unittest.mock import Mock

import numpy as np
import pytest
from support import queue, served, small_inclusion

import jaxclone as jc
from jaxclone.api import tolerance
from jaxclone.runtime.request import Request
from jaxclone.training import scouting
from jaxclone.training.time_scale import TimeScale


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(tolerance, "exact_guide", lambda request: None)


def test_a_small_model_is_answered_by_its_exact_guide():
    result = jc.scgf(queue, served, [0.1, 1.0], tolerance=1e-4)
    assert result.settings["guided"] == [True, True] and result.reliable.all()
    np.testing.assert_allclose(result.value, jc.exact.scgf(queue, served, [0.1, 1.0]), atol=1e-5)
    assert result.jumps < 2e7


@pytest.mark.slow
def test_a_model_with_too_many_states_has_no_exact_guide():
    for model in (jc.models.exclusion(20, 10, 1.0), jc.models.reaction_network([[1]], [1.0], [0])):
        assert tolerance.exact_guide(Request.read(model, "activity", 0.1)) is None


@pytest.mark.slow
def test_a_tolerance_takes_a_guide_only_where_it_pays(as_if_large):
    k = [0.1, 1.0]
    result = jc.scgf(queue, served, k, tolerance=2e-3, budget=3e8)
    assert result.settings["guided"] == [False, True] and result.reliable.all()
    np.testing.assert_allclose(result.value, jc.exact.scgf(queue, served, k), atol=2e-3)


@pytest.mark.slow
def test_a_tolerance_is_met_or_the_result_is_marked(as_if_large):
    k = np.linspace(-1.0, 0.6, 20)
    result = jc.scgf(small_inclusion, "current", k, tolerance=0.02, key=1)
    assert (
        np.mean(np.abs(result.value - jc.exact.scgf(small_inclusion, "current", k)) < 0.02) >= 0.9
    )
    assert (
        result.reliable.all()
        and result.log_normalizer.shape == (20, 1)
        and "clones=" in str(result)
    )
    with pytest.warns(jc.ReliabilityWarning, match="budget"):
        starved = jc.scgf(small_inclusion, "current", [0.5, -0.4], tolerance=1e-5, budget=1e6)
    assert not starved.reliable.any() and starved.jumps <= 2 * 1.1e6


@pytest.mark.slow
def test_training_takes_over_the_scouting_and_the_time_scale(as_if_large, monkeypatch):
    scouts, scales = Mock(wraps=scouting.with_samplers), Mock(wraps=TimeScale.of)
    monkeypatch.setattr(scouting, "with_samplers", scouts)
    monkeypatch.setattr(TimeScale, "of", scales)
    # So that a guide seems cheap.
    monkeypatch.setattr(tolerance, "_TRAINING_JUMPS", 1e4)
    model, k = jc.models.exclusion(16, 8, 1.0), [0.0, 1.0]
    result = jc.scgf(model, "current", k, tolerance=2e-3)
    assert result.settings["guided"] == [False, True] and result.reliable.all()
    assert scouts.call_count == scales.call_count == 1
    np.testing.assert_allclose(result.value, jc.exact.scgf(model, "current", k), atol=2e-3)
