"""What each native loop can run, and the memory that it needs. Nothing here loads LLVM."""

import importlib
from typing import Generic

import jax
import numpy as np

from jaxclone._core.pytrees import Array, Formula, real_dtype
from jaxclone._core.tracing.identity import varies
from jaxclone.observables.local import site_terms, terms_of
from jaxclone.processes.jump import JumpProcess, MatrixProcess
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.mass_action import MassAction, counted_species, jumps_as_its_rates_say
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Model, Process
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.native.coverage import COMPLETE, Coverage, coverage, entries, fits_one_word
from jaxclone.simulate.native.guide_forms import has_lattice_terms, is_table
from jaxclone.simulate.native.lattices.patterns import Stencil
from jaxclone.simulate.native.lattices.pieces import Pieces
from jaxclone.simulate.passage import followers
from jaxclone.simulate.problem import Problem

#: A compiled call may have to tabulate a matrix anew, in far less than its half second.
_MOST_ENTRIES = 2**21
#: With fewer clones than this allows, the array program is done before the table has paid.
_ENTRIES_PER_CLONE = 2**11
_MOST_GUIDED_REACTIONS = 64
#: The rows of scratch that a GPU's thread needs whatever the model's size, and with one word.
_FIXED_ROWS, _ROWS_OF_ONE_WORD = 256, 128


def trouble_with_llvm() -> str | None:
    """Why no native code can run, if that is so."""
    try:
        importlib.import_module("jaxclone.simulate.native.compiler.handler")
    except (ImportError, OSError, RuntimeError) as error:  # The last is XLA's refusal.
        return str(error)
    return None


class NativeLoops(Generic[Model]):
    """The loops that may serve one problem. Each form of model has a subclass."""

    engines: tuple[str, ...] = ("lockstep",)
    #: Whether the loop's table is one of local patterns, which the self-check can read too.
    has_patterns = False
    #: Whether a jump changes only a few rates, so that it is cheap however large the model is.
    is_local = False

    def __init__(self, problem: Problem[Model]):
        self.problem, self.model = problem, problem.model
        self.family = None if problem.guide is None else problem.guide.family

    def lacks(self) -> str | None:
        """What the observables, the guide or the size would have to be, if they do not suit."""
        raise NotImplementedError

    def dynamics(self, covered: Coverage, engine: str) -> Dynamics:
        raise NotImplementedError

    def follower(self, probe: followers.Probe) -> followers.Follower | None:
        """A function of the state as an observable of this loop, if it has such a form."""
        return None

    @property
    def is_far_faster(self) -> bool:
        """Whether the user should be told if the array program must run in its place."""
        return False

    def pays_with(self, clones: int) -> bool:
        """Whether a run of so many clones gains more than it takes to make the tables."""
        return True

    def coverage(self, engine: str, clones: int) -> Coverage:
        return COMPLETE

    def table_bytes(self, covered: Coverage) -> int:
        """A generous estimate of the memory that the loop's tables take at one k."""
        leaves = jax.tree.leaves((self.model, self.problem.guide))
        return 4 * sum(getattr(leaf, "nbytes", 8) for leaf in leaves)

    def scratch_bytes(self, covered: Coverage) -> float:
        """A generous estimate of what a GPU's thread needs for its clone."""
        rows = _ROWS_OF_ONE_WORD if covered.one_word else _FIXED_ROWS + self._scratch_rows()
        return 2.0 * real_dtype().itemsize * rows

    def _scratch_rows(self) -> int:
        return 0


class LatticeLoops(NativeLoops[Lattice]):
    engines, has_patterns, is_local = ("lockstep", "rejection"), True, True

    def lacks(self) -> str | None:
        if any(terms_of(each, self.model) is None for each in self.problem.observables):
            return "observables that the lattice names, or local ones from jaxclone.observables"
        if self.family and not has_lattice_terms(self.family):
            return "no guide, or one of pairs, occupations or clusters"
        return None

    def dynamics(self, covered: Coverage, engine: str) -> Dynamics:
        from jaxclone.simulate.native.guided.dynamics import GuidedLattice
        from jaxclone.simulate.native.lattices.dynamics import NativeLattice
        from jaxclone.simulate.native.lattices.folded import FoldedLattice
        from jaxclone.simulate.native.lattices.rejection import NativeRejection

        if engine == "rejection":
            return NativeRejection(self.problem, covered)
        if self.family is None:
            return NativeLattice(self.problem, covered)
        folds = FoldedLattice.suits(self.problem, covered)
        return (FoldedLattice if folds else GuidedLattice)(self.problem, covered)

    def follower(self, probe: followers.Probe) -> followers.Follower | None:
        model, largest = self.model, self.model.largest_value

        def summed(term: Formula, weights: np.ndarray) -> Observable:
            shaped = None if np.all(weights == 1) else weights.reshape(model.grid.shape)
            return site_terms(model, [(0,) * len(model.grid.shape)], term, weights=shaped)

        return None if largest is None else followers.on_sites(largest + 1, probe, summed)

    def coverage(self, engine: str, clones: int) -> Coverage:
        pieces, plain = Pieces(self.problem), self.family is None and engine == "lockstep"
        if plain and fits_one_word(pieces):
            return COMPLETE._replace(one_word=True)
        return coverage(pieces, clones)._replace(by_arrays=not plain)

    def table_bytes(self, covered: Coverage) -> int:
        couplings = self.model.sites**2 * len(self.model.rules) * (self.family is not None)
        return 64 * entries(Stencil.all_of(Pieces(self.problem)), covered.base or 1) + 8 * couplings

    def _scratch_rows(self) -> int:
        model, pieces = self.model, Pieces(self.problem)
        if self.family is None:
            return 2 * sum(x.reads.shape[1] for x in Stencil.all_of(pieces)) + model.sites // 2
        # The guided loop keeps a margin round the sites, and some numbers for each event.
        reach = max(np.abs(piece.offsets).max() for piece in pieces.moves + pieces.terms)
        cells = np.prod(np.add(model.grid.shape, 2 * reach)) + 32
        return int(cells) * (1 + 4 * (len(model.rules) + len(pieces.terms)))


class MatrixLoop(NativeLoops[MatrixProcess]):
    @property
    def _entries(self) -> int:
        states, longest = self.model.rows.shape
        return states * max(longest, 8)

    def lacks(self) -> str | None:
        limit = f"states times max(longest row, 8) to be at most {_MOST_ENTRIES:,}"
        return limit if self._entries > _MOST_ENTRIES else None

    def dynamics(self, covered: Coverage, engine: str) -> Dynamics:
        from jaxclone.simulate.native.matrix import NativeMatrix

        return NativeMatrix(self.problem, covered)

    def follower(self, probe: followers.Probe) -> followers.Follower | None:
        return followers.on_a_matrix(probe)

    def pays_with(self, clones: int) -> bool:
        return self._entries <= _ENTRIES_PER_CLONE * clones

    def table_bytes(self, covered: Coverage) -> int:
        return super().table_bytes(covered) + 32 * self._entries


class NetworkLoop(NativeLoops[JumpProcess]):
    def __init__(self, problem: Problem[JumpProcess], kinetics: MassAction):
        super().__init__(problem)
        self._kinetics, self._reactions = kinetics, len(kinetics.needed)

    def lacks(self) -> str | None:
        if not jumps_as_its_rates_say(self.model, self._kinetics):
            return "the rates and the jumps of one reaction_network"
        if not all(map(self._counts_reactions, self.problem.observables)):
            return "observables that the network names, or a per_jump that reads only the event"
        small = self._reactions <= _MOST_GUIDED_REACTIONS
        if self.family and not (is_table(self.family) and small):
            return f"no guide, or a table guide and at most {_MOST_GUIDED_REACTIONS} reactions"
        return None

    def follower(self, probe: followers.Probe) -> followers.Follower | None:
        return followers.on_a_network(self._kinetics, probe)

    def _counts_reactions(self, observable: Observable) -> bool:
        if observable.per_time is not None and counted_species(observable) is None:
            return False
        return reads_only_the_event(self.model, observable)

    def dynamics(self, covered: Coverage, engine: str) -> Dynamics:
        from jaxclone.simulate.native.network import NativeNetwork

        return NativeNetwork(self.problem, covered)

    def _scratch_rows(self) -> int:
        return 2 * self._reactions + self.model.size


def reads_only_the_event(model: Process, observable: Observable) -> bool:
    event = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int))
    return not varies(_gain, (observable, event), model.state_shape())


def _gain(asked: tuple[Observable, Array], state: Array) -> Array:
    observable, event = asked
    return observable.g(state, event)
