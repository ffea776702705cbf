"""What the methods need from a selection."""

import math

from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Table, virtual


@kernel
def argmax(scores: Doubles, count: int) -> int:
    """The first index of the largest score."""
    best, top = 0, -math.inf
    for k in range(count):
        if scores[k] > top:
            best, top = k, scores[k]
    return best


class Selection(Table):
    """Scores are log p(k | r) plus a constant."""

    n_components: int

    @virtual
    def choose(
        self, slot: Slot, row: int, z: Reals, spread: float, shift: float, window: float, scores: Doubles
    ) -> int:
        """Score the components on a row's z, whose noise is as the slot's is for the statistic, and return the best.

        Those more than `window` below it may get −∞.
        """
        raise NotImplementedError


class Single(Selection):
    """There is nothing to choose from."""

    def choose(
        self, slot: Slot, row: int, z: Reals, spread: float, shift: float, window: float, scores: Doubles
    ) -> int:
        """Component 0."""
        scores[0] = 0.0
        return 0


class Genie(Selection):
    """Each observation has its own Gaussian. It counts as one component."""

    n_rows: int

    def choose(
        self, slot: Slot, row: int, z: Reals, spread: float, shift: float, window: float, scores: Doubles
    ) -> int:
        """The row's index in the batch."""
        scores[0] = 0.0
        return slot.index * self.n_rows + row
