"""python benchmarks/tams.py PATHS: the chance of crossing a double well in time, by pyTAMS.

The model is ``double_well`` of ``passage_cases.py``. This file imports nothing of jaxclone's, so
that its seconds are pyTAMS's alone.
"""

import contextlib
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from pytams.fmodel import ForwardModelBaseClass
from pytams.tams import TAMS

_SETTINGS = """
[tams]
ntrajectories = {paths}
nsplititer = 1000000
loglevel = "ERROR"
[trajectory]
end_time = 10.0
step_size = 0.05
targetscore = 1.0
[runner]
type = "asyncio"
nworker_init = 2
nworker_iter = 2
"""


class DoubleWell(ForwardModelBaseClass):
    def _init_model(self, m_id: int, params: dict[Any, Any]) -> None:
        # A path keeps its number when it is branched, so a seed from that would repeat its noise.
        self.place, self.generator = -1.0, np.random.default_rng()

    def _advance(self, step: int, time: float, dt: float, noise: float, _: bool) -> float:
        self.place += dt * (self.place - self.place**3) + 0.05 * noise
        return dt

    def get_current_state(self) -> float:
        return self.place

    def set_current_state(self, state: float) -> None:
        self.place = state

    def score(self) -> float:
        return (self.place + 1) / 2

    def make_noise(self) -> float:
        return self.generator.standard_normal()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("input.toml").write_text(_SETTINGS.format(paths=int(sys.argv[1])))
        print(TAMS(DoubleWell, []).compute_probability())
