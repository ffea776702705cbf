"""One user: S is the paper's pilot vector a."""

from fastem_kernels.pilots.base import Pilots
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, like, load, store
from fastem_kernels.runtime.slot import Slot


class Vector(Pilots):
    """y[p] = a[p] h, with ‖a‖ = 1."""

    values: Reals  # a, interleaved

    def apply(self, slot: Slot, h: Reals, block: Reals) -> None:
        """P complex products."""
        re, im = load(h, 0), load(h, self.width)
        for p in range(self.n_pilots):
            ar, ai = self.values[2 * p], self.values[2 * p + 1]
            store(block, 2 * p * LANES, re * ar - im * ai)
            store(block, (2 * p + 1) * LANES, re * ai + im * ar)

    def adjoint(self, slot: Slot, block: Reals, h: Reals) -> None:
        """Four independent sums."""
        rr = ii = ir = ri = like(h, 0.0)
        for p in range(self.n_pilots):
            ar, ai = self.values[2 * p], self.values[2 * p + 1]
            re, im = load(block, 2 * p * LANES), load(block, (2 * p + 1) * LANES)
            rr, ii, ir, ri = rr + re * ar, ii + im * ai, ir + im * ar, ri + re * ai
        store(h, 0, rr + ii)
        store(h, self.width, ir - ri)
