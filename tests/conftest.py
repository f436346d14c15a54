import hypothesis
import jax
import matplotlib
import pytest

from jaxclone.base.trees import float64

matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, max_examples=40, deadline=None, database=None
)
hypothesis.settings.load_profile("seeded")

_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: _compiled.append(name) if "backend_compile" in name else None
)


@pytest.fixture
def compilations():
    """A function that counts the programs compiled so far."""
    return lambda: len(_compiled)


@pytest.fixture
def x64():
    with float64():
        yield
