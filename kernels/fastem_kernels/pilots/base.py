"""What the likelihood needs from pilots."""

from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Table, virtual


class Pilots(Table):
    """S (P, rows), applied to 16 antennas at a time.

    h holds the planes of each row, `width` apart, and starts at the first of those antennas.
    A *block* is one vector for the real, then the imaginary part of each of the P samples.
    """

    n_pilots: int
    n_rows: int
    width: int

    @virtual
    def apply(self, slot: Slot, h: Reals, block: Reals) -> None:
        """block ← S h."""
        raise NotImplementedError

    @virtual
    def adjoint(self, slot: Slot, block: Reals, h: Reals) -> None:
        """h ← Sᴴ block."""
        raise NotImplementedError
