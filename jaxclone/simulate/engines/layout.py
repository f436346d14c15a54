"""Where a population's clones live: in tiles, and possibly on several devices."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from jaxclone._core import streams
from jaxclone._core.devices import AXIS
from jaxclone._core.pytrees import Array, Numbers, PyTree, where
from jaxclone.selection.kernel import Kernel
from jaxclone.selection.mckean import Residual

#: A GPU waits for the host whenever a loop tests whether to go on, unless its length is fixed.
_BLOCK = 16
_FEW_ROWS, _MOST_ROWS_A_COLUMN = 4, 96


@dataclasses.dataclass(frozen=True)
class Layout:
    """Each device holds ``tiles`` tiles of ``tile`` lanes. Lanes beyond ``clones`` stay idle.

    Only states are split between devices. Each keeps a copy of the few numbers per clone that
    selection needs, so all draw the same ancestors.
    """

    clones: int
    tile: int
    tiles: int = 1
    devices: int = 1
    block: int = 1  # the ticks between two tests of whether all lanes have ended
    #: Whether native routines keep the weights and the records, in place of JAX code.
    native: bool = False

    @staticmethod
    def plan(clones: int, tile: int | None = None, devices: int = 1) -> "Layout":
        """Lay the clones out.

        A ``tile`` is for a CPU's cache. Without it, all lanes tick together.
        """
        share = -(-clones // devices)
        if tile is None:
            return Layout(clones, share, 1, devices, _BLOCK)
        if share <= 16:
            return Layout(clones, share, 1, devices)
        tiles = max(1, round(share / tile))
        width = -(-share // tiles)
        # LLVM unrolls a loop of fewer than 64 lanes, and then does not vectorise it.
        return Layout(clones, -(-width // 64) * 64, tiles, devices)

    @property
    def lanes(self) -> int:
        return self.tile * self.tiles

    def selects_natively(self, kernel: Kernel) -> bool:
        """Whether native code selects. Only the default kernel has a native form."""
        return self.native and type(kernel) is Residual

    def seeds(self, seed: Array, numbers: Numbers, counter: jax.typing.ArrayLike = 0) -> Array:
        """An independent seed for each of the numbers, as ``streams.in_pairs`` gives them."""
        if not self.native:
            return streams.in_pairs(seed, jnp.asarray(numbers), counter)
        from jaxclone.simulate.engines.native import stages

        return stages.seeds(seed, numbers, counter)

    def lane_numbers(self) -> Array:
        """The number, in the whole population, of each lane of this device."""
        first = lax.axis_index(AXIS) * self.lanes if self.devices > 1 else 0
        return first + jnp.arange(self.lanes, dtype=jnp.int32)

    def collect(self, values: PyTree) -> PyTree:
        """Values for all clones, from values for this device's lanes."""
        if self.devices > 1:
            values = jax.tree.map(
                lambda leaf: lax.all_gather(leaf, AXIS, axis=leaf.ndim - 1, tiled=True), values
            )
        return jax.tree.map(lambda leaf: leaf[..., : self.clones], values)

    def largest(self, value: Array) -> Array:
        return lax.pmax(value, AXIS) if self.devices > 1 else value

    def copy(self, clones: PyTree, ancestors: Array, axis: int = -1) -> PyTree:
        """Copy each lane's ancestor.

        Between devices the states pass round a ring, a share at a time.
        """
        wanted = ancestors
        if self.lanes != self.clones:
            wanted = ancestors[jnp.minimum(self.lane_numbers(), self.clones - 1)]
        if self.devices == 1:
            return pick_clones(clones, wanted, axis)
        owner, lane = jnp.divmod(wanted, self.lanes)
        ring = [(device, (device + 1) % self.devices) for device in range(self.devices)]

        def visit(turn: Array, carried: PyTree) -> PyTree:
            visiting, copies = carried
            visiting = lax.ppermute(visiting, AXIS, ring)
            here = owner == (lax.axis_index(AXIS) - turn) % self.devices
            found = pick_clones(visiting, lane, axis)
            here = here if axis else here[:, None]
            return visiting, where(here, found, copies)

        return lax.fori_loop(1, self.devices, visit, (clones, pick_clones(clones, lane, axis)))[1]


def pick_clones(tree: PyTree, index: Array, axis: int = -1) -> PyTree:
    """Index the clones of each leaf, which lie along its first axis or its last."""

    def of(leaf: Array) -> Array:
        if axis and leaf.ndim == 2 and 0 < len(leaf) <= _FEW_ROWS:
            # One by one, rows need no transposing, and are fused with what uses them.
            return jnp.stack([of(row) for row in leaf])
        if axis and leaf.ndim == 2 and _MOST_ROWS_A_COLUMN < len(leaf) < 2**31 / leaf.shape[1]:
            # XLA would gather whole columns and then transpose them, missing the cache in both.
            starts = leaf.shape[1] * jnp.arange(len(leaf), dtype=jnp.int32)
            return pick_clones(leaf.ravel(), starts[:, None] + index)
        places = leaf.at[..., index] if axis else leaf.at[index]
        return places.get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(of, tree)
