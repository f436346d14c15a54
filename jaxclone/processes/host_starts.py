"""The built-in starts of lattices as NumPy draws, so that a new size compiles nothing for them."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from jaxclone._core.pytrees import Formula
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.process import Process

Function = TypeVar("Function", bound=Callable[..., Any])
#: (generator, count) -> that many states
Draw = Callable[[np.random.Generator, int], np.ndarray]

_twins: dict[Hashable, Callable[..., Draw]] = {}


def on_the_host(twin: Callable[..., Draw]) -> Callable[[Function], Function]:
    """Give a NumPy twin to a start, which is a ``Formula`` whose first argument is the sites.

    ``twin`` takes the same arguments but for the key, and gives a draw with the same law.
    """

    def register(function: Function) -> Function:
        _twins[function] = twin
        return function

    return register


def host_draw(model: Process) -> Draw | None:
    """The NumPy twin of the model's start, or None if it has none."""
    init = model.init
    if not (isinstance(model, Lattice) and isinstance(init, Formula) and init.function in _twins):
        return None
    # One that was made for another lattice is refused, by name, when it is traced.
    fits = model.grid.shape == init.fixed[:1]
    return _twins[init.function](*init.fixed, **init.parameters) if fits else None
