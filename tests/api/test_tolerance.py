"""``tolerance=``."""

from unittest.mock import Mock

import numpy as np
import pytest
from support import queue, served, small_inclusion

import jaxclone as jc
from jaxclone.api import tolerance
from jaxclone.training import scouting
from jaxclone.training.time_scale import TimeScale


@pytest.mark.slow
def test_a_tolerance_takes_a_guide_only_where_it_pays():
    k = [0.1, 1.0]
    result = jc.scgf(queue, served, k, tolerance=2e-3, budget=3e8)
    assert result.settings["guided"] == [False, True] and result.reliable.all()
    np.testing.assert_allclose(result.value, jc.exact.scgf(queue, served, k), atol=2e-3)


@pytest.mark.slow
def test_a_tolerance_is_met_or_the_result_is_marked():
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
def test_training_takes_over_the_scouting_and_the_time_scale(monkeypatch):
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
