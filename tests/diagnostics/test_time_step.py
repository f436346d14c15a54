"""The bias of a time step, from made-up runs."""

import numpy as np
import pytest

from jaxclone.diagnostics.time_step import step_bias


def estimated(law, count=1, noise=1e-9, order=1.0):
    generator, errors = np.random.default_rng(0), np.full(count, noise)

    def run(factor, rows):
        return law(factor) + noise * generator.normal(size=rows.size), errors[rows]

    return step_bias(run(1, np.arange(count))[0], errors, np.arange(count), run, order), errors


@pytest.mark.parametrize("order", [1.0, 0.5])
def test_a_power_law_gives_its_bias(order):
    assert estimated(lambda dt: 3 - 0.1 * dt**0.5, order=order)[0].value == pytest.approx(-0.1)
    assert estimated(lambda dt: 3 + 0.1 * dt)[0].value == pytest.approx(0.1)


def test_steps_that_blow_up():
    assert estimated(lambda dt: 0.1 * dt if dt < 3 else np.nan)[0].value == pytest.approx(0.1)
    bias, errors = estimated(lambda dt: 0.1 if dt < 2 else np.nan)
    assert bias.value == np.inf and bias.exceeds(errors)


def test_false_alarms_are_rare_and_two_error_bars_are_seen():
    for size, least, most in (0, 0, 0.02), (2.2, 0.95, 1):
        bias, errors = estimated(lambda dt, size=size: size * dt, 4000, noise=1.0)
        assert least <= bias.exceeds(errors).mean() <= most
