"""What each user sends on each item of a frame: data of some order, or a known value."""

from fastem_kernels.linear.link import Link
from fastem_kernels.numerics.algebra import COLUMN
from fastem_kernels.runtime.memory import Ints, Reals
from fastem_kernels.runtime.simd import LANES, Vec, first_lanes, like, load
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table


class Elements(Table):
    """A *cell* is one user's vector of items: the tables are (frames, groups, users)."""

    link: Link
    own: int  # whether each frame has its own cells. Else all are as the first, and no value is known but 0
    orders: Reals  # the bits of an axis; 0 for a known value
    present: Ints  # bit b is set if a lane of the cell has the order b
    places: Ints  # each element's first LLR
    stride: int  # and what each frame adds to that
    values: Scratch

    def cell(self, frame: int, group: int, u: int) -> int:
        """Its place in the tables."""
        return (frame * self.own * self.link.n_groups + group) * self.link.n_users + u

    def order(self, main: Slot, frame: int, group: int, u: int) -> Vec:
        """Lanes past the end of a block are known to be 0."""
        orders = load(self.orders, self.cell(frame, group, u) * LANES)
        return first_lanes(orders, self.link.count(main, frame) - group * LANES)

    def value(self, main: Slot, frame: int, group: int, u: int, axis: int) -> Vec:
        """The known values, with 0 for data."""
        if not self.own:
            return like(self.orders, 0.0)
        return load(main[self.values], self.cell(frame, group, u) * COLUMN + axis * LANES)
