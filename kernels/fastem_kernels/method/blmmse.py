"""The Bussgang linear MMSE estimator, averaged over components by their responsibilities."""

import math

from fastem_kernels.denoiser.mixing import absorb
from fastem_kernels.method.base import Method
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import copy, fill, padded, panel_product
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch


class Blmmse(Method):
    """One N × NP filter for each component."""

    n_components: int
    filters: Reals  # panels
    variances: Reals  # each filter's error variance under its own component
    vector: Scratch
    mean: Scratch
    mixed_variance: Scratch

    def solve(self, slot: Slot, z: Reals, scores: Doubles, h: Reals) -> None:
        """Apply the filters whose weight is within the window."""
        width, columns = (
            self.likelihood.pilots.width,
            padded(self.likelihood.adc.n_antennas * self.likelihood.adc.n_pilots),
        )
        r, mean, mass = slot[self.vector], slot[self.mean], 0.0
        self.likelihood.adc.interleave(slot, r)
        fill(h, 0.0, 2 * width)
        fill(slot[self.mixed_variance], 0.0, width)
        for k in range(self.n_components):
            if scores[k] < scores[slot.component] - self.window:
                continue
            for n in range(0, width, LANES):
                re, im = panel_product(self.filters[2 * columns * (k * width + n) :], columns, r, r[1:], 2)
                store(mean, n, re)
                store(mean, width + n, im)
            weight = math.exp(scores[k] - scores[slot.component])
            mass += weight
            absorb(weight / mass, mean, self.variances[k * width :], h, slot[self.mixed_variance], width)
            slot.m_flops += flops.blmmse_filter(width, columns)
        self.report(slot, 0, 1)

    def error(self, slot: Slot, z: Reals, h: Reals, out: Reals) -> None:
        """The variance within components plus that between them."""
        copy(slot[self.mixed_variance], out, self.likelihood.pilots.width)
