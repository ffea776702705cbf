"""Factor analysers: C = B Bᴴ + D, by Woodbury's identity."""

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, fill, padded
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.structure.base import Structure
from fastem_kernels.structure.posterior import Posterior


class Factored(Structure):
    """W x is the posterior mean under white noise. The state takes O(N·rank), and so does W x."""

    posterior: Posterior
    blocks: Scratch

    def factor(self, slot: Slot, k: int, shift: float, state: Reals) -> float:
        """Condition on the precision 2/shift, in O(N·rank²)."""
        width, blocks = padded(self.n_antennas), slot[self.blocks]
        fill(blocks, 2 / shift, 3 * width)
        fill(blocks[width:], 0.0, width)
        rank = self.posterior.load_prior(slot, k, -1.0)
        return self.posterior.condition(slot, rank, blocks, state) / 2

    def shrink(self, slot: Slot, k: int, shift: float, state: Reals, x: Reals, y: Reals) -> None:
        """One pass over the factors."""
        size, natural = 2 * padded(self.n_antennas), slot[self.blocks]
        combine(2 / shift, x, 0.0, x, natural, size)
        self.posterior.mean(slot, 2 * self.posterior.root.max_rank, state, natural, y)
        slot.m_flops += flops.combine(size)

    def diagonal(self, slot: Slot, k: int, shift: float, state: Reals, out: Reals) -> None:
        """The posterior variance over the shift."""
        width, blocks = padded(self.n_antennas), slot[self.blocks]
        self.posterior.marginals(slot, 2 * self.posterior.root.max_rank, state, blocks)
        combine(1 / shift, blocks, 1 / shift, blocks[2 * width :], out, width)
        slot.m_flops += 3 * width
