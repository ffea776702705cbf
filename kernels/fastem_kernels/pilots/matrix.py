"""Any pilots, as a matrix."""

from fastem_kernels.numerics.algebra import mix_rows
from fastem_kernels.pilots.base import Pilots
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.slot import Slot


class Matrix(Pilots):
    """y[p] = Σᵢ S[p, i] h[i]."""

    values: Reals  # S (P, rows), interleaved
    adjoints: Reals  # Sᴴ

    def apply(self, slot: Slot, h: Reals, block: Reals) -> None:
        """P · rows complex products."""
        mix_rows(self.values, self.n_pilots, self.n_rows, h, self.width, block, LANES)

    def adjoint(self, slot: Slot, block: Reals, h: Reals) -> None:
        """As many."""
        mix_rows(self.adjoints, self.n_rows, self.n_pilots, block, LANES, h, self.width)
