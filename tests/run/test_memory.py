"""What does not fit is refused before the run."""

import tracemalloc

import jax.numpy as jnp
import pytest
from support import triangle

import jaxclone as jc


@pytest.mark.slow
def test_measures_count_toward_memory():
    def run(numbers, memory):
        measure = {"many": lambda x: x * jnp.arange(numbers)}
        return jc.scgf(triangle, "activity", [0.1] * 8, clones=4, measure=measure, memory=memory)

    with pytest.raises(MemoryError, match=r"measure gives 16,384 numbers.*of 0.2 GB"):
        run(16384, 2e8)
    run(1100, 2e8)
    tracemalloc.start()
    run(1100, 2e8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1e8 < peak < 2e8
