"""Whether a gas that a run left uniform would rather separate into a dense and a dilute part.

Plain clones cannot hold such a phase on a large lattice. They stay nearly uniform, and a run that
is short against the time of diffusion looks converged. Only a guide finds out, so this is a
forecast of where to learn one, and no evidence in itself.

A wave of the density is taken as an Ornstein-Uhlenbeck process x, of unit variance, that relaxes at
the rate gamma. With the potential v x^2 it is unstable once 4 v exceeds gamma. The fully separated
state has all the density's variance in long waves, so its potential, against a uniform state's,
gives v.
"""

import numpy as np

from jaxclone.guides.couplings import translation_invariant
from jaxclone.simulate.native.lattices.pattern_table import PatternTable
from jaxclone.solvers.training.newton.moves import Moves, moves_of, tilts_per_time


def is_a_closed_gas(table: PatternTable) -> bool:
    """Whether it is particles with hard cores, which keep their number, on a ring or a torus."""
    conserves = not any(x.steps[x.rates != 0].sum(axis=1).any() for x in table.moves)
    return table.model.levels == 2 and conserves and translation_invariant(table.model)


def _mean_potential(
    table: PatternTable, k: np.ndarray, values: np.ndarray, moves: list[Moves]
) -> float:
    excess = sum(each.rates @ np.expm1(each.exponents) for each in moves)
    return excess / len(values) + tilts_per_time(table, k, values).mean()


@np.errstate(all="ignore")
def instability(table: PatternTable, k: np.ndarray, states: np.ndarray, least_gain: float) -> float:
    """The largest 4 v / gamma among the longest waves along each axis.

    A wave counts only if the states do not have it yet, and if it may gain over ``least_gain``.
    """
    grid, values = table.model.grid, states.reshape(len(states), -1)
    moves, found = moves_of(table, k, values), 0.0
    uniform, variance = _mean_potential(table, k, values, moves), values.var(axis=1).mean()
    for axis, places in enumerate(grid.coordinates().T):
        number, separated = 2 * np.pi / grid.shape[axis], np.empty_like(values)
        separated[:, np.argsort(places, kind="stable")] = np.sort(values, axis=1)
        gain = _mean_potential(table, k, separated, moves_of(table, k, separated)) - uniform
        spreading = 0.0
        for each in moves:
            changes = np.exp(1j * number * np.array([at[axis] for at in each.writes])) @ each.steps
            spreading += (each.rates * np.exp(each.exponents)) @ np.abs(changes) ** 2 / len(values)
        # Here v is gain / sites, and gamma is spreading / (2 variance sites).
        ratio, wave = 8 * gain * variance / np.float64(spreading), np.exp(1j * number * places)
        now, most = (np.mean(np.abs(x @ wave) ** 2) for x in (values, separated))
        # Beyond the threshold, the wave's power grows about as 1 - 1 / ratio.
        if gain > least_gain and now < most * max(1 - 1 / ratio, 0.2) / 4:
            found = max(found, ratio)
    return found
