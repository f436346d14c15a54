"""The driver's own program, compiled by XLA for GPUs that need not be present."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxclone as jc
from benchmarks.common import INCLUSION, header, row
from benchmarks.gpu_programs import Program, Work
from benchmarks.models import plain_inclusion, three_states
from jaxclone.run.compiled_steps import CompiledSteps
from jaxclone.run.native.fused_steps import FusedSteps
from jaxclone.run.options import Options
from jaxclone.run.request import Request
from jaxclone.simulate.steps import FUSED_BLOCK
from jaxclone.simulate.support import native_loops

POINTS, CLONES = 16, 2048
_DESCRIPTION = """gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 fpus_per_core: 64 {}
}} platform_name: "CUDA" dnn_version_info {{ major: 9 }} device_description_str: "{}" """
CARDS = {
    "T4": """threads_per_core_limit: 1024 core_count: 40 clock_rate_ghz: 1.59
  shared_memory_per_block_optin: 65536 shared_memory_per_core: 65536
  memory_bandwidth: 320000000000 l2_cache_size: 4194304 device_memory_size: 15000000000
  cuda_compute_capability { major: 7 minor: 5 }""",
    "A100": """threads_per_core_limit: 2048 core_count: 108 clock_rate_ghz: 1.41
  shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  memory_bandwidth: 1555000000000 l2_cache_size: 41943040 device_memory_size: 40000000000
  cuda_compute_capability { major: 8 minor: 0 }""",
}


def card(name: str) -> Any:
    from jax.experimental import topologies

    jax.devices()  # Loads the plugin.
    try:
        config = _DESCRIPTION.format(CARDS[name], name)
        found = topologies.get_topology_desc(name, "cuda", target_config=config, topology="1x1x1")
    except (RuntimeError, NotImplementedError) as error:
        sys.exit(f"XLA's GPU compiler is missing ({error}); pip install 'jax[cuda12]' brings it.")
    return found.devices[0]


def cases() -> dict[str, tuple[Any, str, dict[str, Any]]]:
    """A model, its observable and more arguments, for each kind of dynamics."""
    m, uniformized, plain = jc.models, {"engine": "uniformized"}, plain_inclusion()
    exclusion, pairs = m.exclusion(64, 32, 0.7), jc.guides.Pairs()
    guide = jc.Guide(pairs, pairs.init(exclusion, jax.random.key(0)))
    bounded = jc.JumpProcess(plain.init, plain.rates, plain.jump, rate_bound=1e4)
    marked = jc.MarkedJumpProcess(
        lambda key: 0.0, lambda x: 1.0, lambda key, x: jax.random.normal(key), jnp.add
    )
    return {
        "exclusion, 64 sites": (exclusion, "current", {}),
        "inclusion, 64 sites": (INCLUSION, "current", {}),
        "zero range, 64 sites": (m.zero_range(64, 128, 3.0, 0.7), "current", {}),
        "inclusion as a plain `JumpProcess`": (plain, "current", {}),
        "exclusion with a pair guide": (exclusion, "current", {"guide": guide}),
        "a matrix of 8 states": (jc.JumpProcess.from_matrix(1 - np.eye(8)), "activity", {}),
        "marked jumps": (marked, "activity", {}),
        "uniformized exclusion, 64 sites": (exclusion, "current", uniformized),
        "uniformized exclusion, 4,096 sites": (
            m.exclusion(4096, 2048, 0.7),
            "current",
            uniformized,
        ),
        "uniformized open exclusion, 1,000 sites": (
            m.open_exclusion(1000, 0.5, 0.9, 0.7, 0.1, 0.2),
            "current",
            uniformized,
        ),
        "uniformized inclusion, 4,096 sites": (
            m.inclusion(4096, 8192, 1.0, 0.7),
            "current",
            uniformized,
        ),
        "uniformized three states, 64 x 64": (three_states(64), "activity", uniformized),
        "uniformized plain inclusion, with `rate_bound`": (bounded, "activity", uniformized),
        "a chain, whose step is its tick": (m.gaussian_walk(), "displacement", {}),
        "the event engine, whose event is its tick": (INCLUSION, "current", {"engine": "event"}),
    }


def fused_cases() -> dict[str, tuple[Any, str, dict[str, Any]]]:
    """The same for each loop that can be one kernel."""
    m, known, clusters = jc.models, cases(), jc.guides.Clusters()
    east = m.east(64, 0.3)
    guide = jc.Guide(clusters, clusters.init(east, jax.random.key(0)))
    shared = "exclusion, 64 sites", "inclusion, 64 sites", "a matrix of 8 states"
    return {title: known[title] for title in shared} | {
        "exclusion, 4,096 sites": (m.exclusion(4096, 2048, 0.7), "current", {}),
        "a reaction network": (m.reaction_network([[1], [-1]], [3.0, 1.0], [2]), "activity", {}),
        "East with a cluster guide": (east, "activity", {"guide": guide}),
    }


def _parts(device: Any, model: Any, observable: str, arguments: dict[str, Any]) -> tuple[Any, ...]:
    k, engine = np.linspace(-0.8, -0.1, POINTS), arguments.get("engine", "lockstep")
    request = Request.read(model, observable, k, arguments.get("guide"))
    plan = request.plan(Options(clones=CLONES, engine=engine, batched=True, memory=15e9))
    there = dataclasses.replace(plan.placement, devices=(device,), batch_size=POINTS)
    return plan.problems, plan.compiled.engine, plan.compiled.kernel, there


def steps_on(device: Any, *case: Any) -> CompiledSteps:
    """What ``jc.scgf`` would call again and again there."""
    return CompiledSteps(*_parts(device, *case))


def fused_steps_on(device: Any, *case: Any) -> Any:
    """The program of ``loop="native"`` there."""
    problems, engine, kernel, there = _parts(device, *case)
    covered = native_loops(problems.problem(0)).coverage("lockstep", CLONES)
    there = dataclasses.replace(there, coverage=covered._replace(fused=True, by_arrays=True))
    compiled = FusedSteps(problems, engine, kernel, there)
    return compiled.steps_with(compiled.loops_of(problems, np.arange(POINTS))).executable


def _megabytes(executable: Any) -> int:
    sizes = executable.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return round(held / 1e6)


def count(text: str, block: int) -> tuple[Work, Work]:
    """For a tick, and for the rest of a step."""
    program = Program(text)
    (steps,), ticks = program.loops("steps"), program.loops("ticks")
    if not ticks:
        return program.turn(steps), Work()
    # The loop of ticks is tested once more than it turns.
    rest = program.turn(steps, without=ticks[0]).plus(Work(waits=1))
    return Work().plus(program.turn(ticks[0]), 1 / block), rest


def kernel_counts() -> None:
    """For 16 k with 2,048 clones. These are counts from the compiler, and no measure of speed."""
    a_tick = "kernels a tick", "host waits a tick", "bytes a clone and tick", "of which in a copy"
    header("case", "card", *a_tick, "more kernels a step", "more waits a step", "memory, MB")
    for title, (model, observable, arguments) in cases().items():
        for name in CARDS:
            compiled = steps_on(card(name), model, observable, arguments)
            block = 1 if arguments.get("engine") == "event" else compiled.placement.layout.block
            tick, step = count(compiled.steps.executable.as_text(), block)
            held = _megabytes(compiled.steps.executable)
            moved = (round(each / (POINTS * CLONES)) for each in (tick.bytes, tick.largest_copy))
            row(title, name, *tick[:2], *moved, *map(round, step[:2]), held)
    print()
    header("fused case", "card", "kernels a step", "host waits in 16 steps", "memory, MB")
    for title, case in fused_cases().items():
        for name in CARDS:
            executable = fused_steps_on(card(name), *case)
            block = count(executable.as_text(), 1)[0]
            kernels = round(block.kernels / FUSED_BLOCK)
            row(title, name, kernels, round(block.waits), _megabytes(executable))
