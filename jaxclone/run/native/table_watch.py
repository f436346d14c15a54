"""Noticing that clones have left the native loop's table."""

import numpy as np

from jaxclone._core import checks
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import Array
from jaxclone.simulate.engines.population import Fault
from jaxclone.simulate.native.coverage import Coverage


class TableWatch:
    """A clone that leaves the table shows as a bad number.

    The call is then made again, with the program that can go beyond the table, which most runs
    never need to compile. Up to the table's edge it draws the same numbers, so nothing is biased.
    """

    def __init__(self, coverage: Coverage):
        self.coverage, self._warned = coverage, False
        self.beyond = not coverage.base

    def give_up(self) -> None:
        """Do without the table from now on, for a reason of which the user has been told."""
        self.beyond = self._warned = True

    def accepts(self, faults: Array, went_beyond: bool) -> bool:
        """Whether a call that ended with these faults stands."""
        if self.coverage.complete:
            return True
        bad = np.any(fetch(faults) == Fault.BAD_NUMBER)
        if bad and not went_beyond:
            self.beyond = True
            return False
        if went_beyond and not bad and not self._warned:
            self._warned = True
            checks.warn(self.coverage.shortfall())
        return True
