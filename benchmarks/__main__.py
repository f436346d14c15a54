"""python -m benchmarks [NAME ...]: measure on whichever backend JAX has."""

import argparse
import os
import warnings

import jax

import jaxclone as jc
from benchmarks import (
    algorithms,
    array_program,
    device,
    diffusions,
    eigenfunctions,
    gpu,
    graphs,
    guides,
    large,
    native,
    passage,
    probabilities,
    speed,
    trust,
    waiting,
)
from benchmarks.hard import runs as hard
from benchmarks.hard import tails
from jaxclone._core.devices import hardware

BENCHMARKS = {
    "speed": waiting.against_c,
    "plain": waiting.plain_functions,
    "scan": waiting.scan,
    "chain": waiting.chain,
    "loops": speed.against_c,
    "device": device.check_and_time,
    "spread": speed.spread,
    "scaling": speed.scaling,
    "rules": speed.local_rules,
    "local": native.local_observables,
    "guided": native.guided_jumps,
    "vilar": native.vilar,
    "networks": native.networks_and_matrices,
    "graph": graphs.epidemic,
    "event": speed.event_engine,
    "array": array_program.against_c,
    "uniformized": array_program.sizes,
    "variance": array_program.variance,
    "idle": array_program.idle_ticks,
    "gpu": gpu.kernel_counts,
    "kernels": algorithms.kernels,
    "papers": algorithms.papers_comparison,
    "clock": algorithms.shared_clock,
    "diagnostics": trust.diagnostics,
    "tolerance": trust.tolerance,
    "answers": trust.first_answers,
    "hard": hard.plain,
    "hard-tolerance": hard.to_tolerance,
    "east": hard.east,
    "diffusion": diffusions.against_numpy,
    "active": diffusions.active_particles,
    "force": diffusions.control_force,
    "dt": diffusions.time_step,
    "inertia": diffusions.heat_current,
    "driven": diffusions.periodic_drives,
    "probability": probabilities.far_tails,
    "coverage": probabilities.coverage,
    "hard-tails": tails.hard_tails,
    "passage": passage.answers,
    "passage-coverage": passage.coverage,
    "passage-numpy": passage.against_numpy,
    "passage-tams": passage.against_tams,
    "channels": passage.poor_coordinates,
    "passage-truths": passage.truths,
    "eigen": eigenfunctions.against_numpy,
    "tails": eigenfunctions.tails,
    "table1": eigenfunctions.table_one,
    "tasep": guides.tasep,
    "large": large.tasep,
    "band": large.band,
    "grids": large.grids,
    "dmrg": large.against_dmrg,
    "toggle": large.toggle,
    "guides": guides.other_models,
    "condensate": guides.condensate,
    "truncation": guides.condensate_bounds,
    "sums": speed.long_sums,
    "long": speed.full_length,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"default: speed. Any of {', '.join(BENCHMARKS)}")
    names = parser.parse_args().names or ["speed"]
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks {sorted(unknown)}; choose from {', '.join(BENCHMARKS)}")
    # What an earlier run left in the cache would flatter every time that includes compiling.
    os.environ["JAXCLONE_CACHE"] = "off"
    warnings.simplefilter("ignore", jc.ReliabilityWarning)
    print(f"{hardware()}; jaxclone {jc.__version__}; JAX {jax.__version__}")
    for name in names:
        print(f"\n## {name}: {(BENCHMARKS[name].__doc__ or '').strip()}\n", flush=True)
        BENCHMARKS[name]()


if __name__ == "__main__":
    main()
