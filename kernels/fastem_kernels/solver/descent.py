"""Newton steps within the span of three directions, on the Gaussian problem that the sites and C̄ pose."""

from fastem_kernels.linear.base import Linear
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, fill
from fastem_kernels.numerics.span import advance, newton
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, virtual
from fastem_kernels.solver.rows import Rows


class Descent(Table):
    """Moves h, which has C̄⁻¹h behind it, as have the direction and the last step."""

    rows: Rows
    size: int  # the reals in h
    direction: Scratch
    last: Scratch
    separated: Scratch
    products: DoubleScratch

    def restart(self, slot: Slot) -> None:
        """Forget the last step."""
        fill(slot[self.last], 0.0, 2 * self.size)

    @virtual
    def separate(self, slot: Slot, linear: Linear, h: Reals, gradient: Reals) -> None:
        """Subtract C̄⁻¹h from the gradient Aᴴŝ, and leave each row's own part of it in `separated`."""
        combine(1.0, gradient, -1.0, h[self.size :], gradient, self.size)
        linear.separate(slot, gradient, slot[self.separated])
        slot.m_flops += flops.combine(self.size)

    @virtual
    def step(self, slot: Slot, linear: Linear, gradient: Reals, h: Reals) -> float:
        """Move h, given Aᴴŝ there, which is overwritten. Returns the step's squared length."""
        p, d, sums = slot[self.direction], slot[self.last], slot[self.products]
        self.separate(slot, linear, h, gradient)
        self.rows.precondition(slot, slot[self.separated], p)
        linear.curvatures(slot, p, h, d, sums)
        a, b, c = newton(sums, gradient, p, h, d, self.size)
        linear.advance(slot, a, b, c)
        slot.m_flops += flops.newton_step(self.size)
        return advance(h, p, d, a, b, c, self.size)
