import ast

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from support import ROOT, output_of, python

from jaxclone.base import compensated, cpu, streams
from jaxclone.base.lanes import over_lanes

LAYERS = "base processes models guides exact dynamics selection engines results plot drivers"


def test_threefry_is_jaxs_own():
    seed, counters = np.array([123, 2**32 - 5], np.uint32), np.arange(64, dtype=np.uint32) ** 5
    ours = streams.threefry(seed, counters[:32], counters[32:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(seed, counters))


def test_draws_stay_in_range_at_the_extreme_bits():
    bits = jnp.array([0, 1, 2**32 - 1], jnp.uint32)
    assert streams.uniform(bits)[0] == 0 and streams.uniform(bits).max() < 1
    assert np.all(np.isfinite(streams.exponential(bits)) & (streams.exponential(bits) >= 0))


def test_exponential_draws_are_minus_the_logarithm():
    bits = np.geomspace(2, 2**32 - 1, 5000).astype(np.uint32)
    expected = -np.log(((bits >> 1) + 0.5) / 2**31)
    np.testing.assert_allclose(jax.jit(streams.exponential)(bits), expected, rtol=3e-7, atol=1e-7)


def test_a_compensated_sum_keeps_small_terms():
    add = jax.jit(
        lambda: jax.lax.fori_loop(
            0, 10**5, lambda _, s: compensated.add(s, 1e-3), jnp.array([1e6, 0])
        )
    )
    assert np.asarray(add(), np.float64).sum() == pytest.approx(1e6 + 100, abs=1e-3)


TABLE = np.arange(12.0).reshape(3, 4)


@pytest.mark.skipif(not cpu.can_tune(), reason="this jaxlib runs the plain programs")
@pytest.mark.parametrize(
    "function",
    [
        lambda x, i: jnp.concatenate([x * jnp.roll(x, 1), jnp.ones(2), x[::-1]]),
        lambda x, i: x.at[i].add(1).at[(i + 1) % 6].set(-3).at[i + 4].add(7),
        lambda x, i: x.at[jnp.array([i, i, 2])].add(jnp.array([1.0, 2.0, x[0]])),
        lambda x, i: x.reshape(2, 3).at[i % 2, i % 3].multiply(2).at[1, i].add(1).sum(axis=0),
        lambda x, i: jnp.array([x[i], x[i + 9], x[-i], jnp.asarray(TABLE)[i % 3, i]]),
        lambda x, i: (
            x[np.array([5, 0, -1])] + x[jnp.array([i, 0, 1])] + jnp.take(x, i + 3, fill_value=9)
        ),
        lambda x, i: jnp.stack([x, jax.nn.softplus(x)], 1).T @ x + jnp.asarray(TABLE)[i % 3, :2],
        lambda x, i: jax.lax.cond(i > 1, jnp.sort, jnp.cumsum, x),
    ],
)
def test_mapping_over_lanes_equals_vmap(function):
    generator = np.random.default_rng(0)
    arguments = generator.normal(size=(6, 16)).astype("f4"), generator.integers(6, size=16)
    with cpu.tuning():
        fused = jax.jit(
            lambda *a: cpu.fuse(lambda: over_lanes(function, *a)),
            compiler_options=cpu.COMPILER_OPTIONS,
        )
        ours = fused(*arguments)
    np.testing.assert_allclose(
        ours, jax.jit(jax.vmap(function, -1, -1))(*arguments), rtol=1e-5, atol=1e-6
    )


def test_import_changes_no_setting_and_starts_no_backend():
    code = (
        "import jax; before = dict(jax.config.values); import jaxclone;"
        "from jax._src import xla_bridge;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "print(xla_bridge.backends_are_initialized())"
    )
    assert output_of(python("-c", code)).strip() == "False"


def test_imports_point_only_backwards():
    order = LAYERS.split()
    for path in (ROOT / "jaxclone").rglob("*.py"):
        layer = path.relative_to(ROOT / "jaxclone").parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text()).body if layer in order else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxclone"):
                used = [*node.module.split("."), node.names[0].name][1]
                assert order.index(used) <= order.index(layer), f"{path} imports {used}"
                assert used != "models" or layer == "models", f"{path} knows a model by name"
