"""Each clone has a Poisson clock of its own, whose rate bounds its exit rate.

A tick of the clock tries an event, and accepts it with the chance that gives it its tilted rate.
The paths and weights so have the same law as in the lockstep engine, which does the rest.

The potential is integrated between ticks. Weighing each tick instead would be exact too, but would
add the noise of the number of ticks to the weights.
"""

import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array
from jaxclone.selection.kernel import Kernel
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.dynamics.thinned import thin
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.engines.lockstep import lockstep
from jaxclone.simulate.engines.population import Engine, Move, Population, Replay

_MANY_TICKS_A_JUMP = 500


def uniformized(
    dynamics: Dynamics,
    kernel: Kernel,
    layout: Layout,
    population: Population,
    seeds: Array,
    horizon: Array,
    replay: Replay | None = None,
) -> Move:
    return lockstep(thin(dynamics), kernel, layout, population, seeds, horizon, replay)


def warn_if_ticks_are_wasted(ticks: np.ndarray, jumps: np.ndarray, clones: int) -> None:
    """Warn if few ticks of the last step were jumps.

    ``ticks`` is the most of any clone in each population, and ``jumps`` those of all its clones.
    """
    if np.any((ticks >= 128) & (float(clones) * ticks > _MANY_TICKS_A_JUMP * (jumps + 3))):
        checks.warn(
            f"Fewer than 1 in {_MANY_TICKS_A_JUMP} ticks of engine='uniformized' is a jump, as the "
            "bound is far above most rates. That is exact, but engine='lockstep' is faster."
        )


UNIFORMIZED = Engine("uniformized", uniformized, replays=True)
