"""Periods from samples."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxclone._core.periods import find_period

EPS = float(np.finfo("f4").eps)
SHAPES = {
    "cosine": lambda turns: np.cos(2 * np.pi * turns + 1),
    "square": lambda turns: 1.0 * (turns % 1 < 0.3),
    "pulse": lambda turns: 1.0 * (turns % 1 < 0.04),
    "saw": lambda turns: turns % 1,
    "weak fundamental": lambda turns: np.cos(6 * np.pi * turns) + 0.2 * np.sin(2 * np.pi * turns),
}


def period_of(function, span):
    return find_period(lambda t: function(t.astype("f4").astype(float))[:, None], span, EPS)


@pytest.mark.parametrize("shape", SHAPES)
@given(st.floats(-3, 3), st.floats(-1, 3.5))
def test_the_least_period_is_found(shape, log_period, log_count):
    period, count = 10**log_period, 10**log_count
    found = period_of(lambda t: SHAPES[shape](t / period), period * count)
    # Over the whole span, the phase may slip by a hundredth of a turn.
    assert found == pytest.approx(period, rel=0.01 / max(count, 1))


@pytest.mark.parametrize(
    "function",
    [np.ones_like, np.sqrt, lambda t: np.cos(t) + t / 300, lambda t: np.cos(t**1.1), np.tanh],
)
def test_other_functions_have_none(function):
    assert period_of(function, 200.0) is None
