"""The quantizer's part: the score ŝ of every sample, as a function of the noiseless signal X = A h."""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import fill
from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual

LEAST_NOISE = 0.25  # over τ. One τ for all antennas is wrong for some, and without noise their scores would run away.


@kernel
def assumed_noise(slot: Slot) -> float:
    """The noise variance that the scores allow for."""
    return max(slot.noise, slot.least_noise, LEAST_NOISE * slot.cavity)


class Sites(Table):
    """Without a sample's own evidence, its signal would be N(X − τŝ, τ): the *cavity*.

    ŝ is the slope of the log-likelihood averaged over that cavity, so it solves ŝ = g(X − τŝ). That makes it the
    gradient of a convex function of X, with the curvature λ = c / (1 − τc), where c = −g′.
    Each array holds the blocks of all antennas, (N/16, 2P, 16).
    """

    likelihood: Likelihood
    powers: Reals  # |c|² of each antenna, over their sum
    size: int
    signal_flops: int  # of A h
    signal: Scratch  # X
    trial: Scratch  # A p, for the direction p
    last: Scratch  # A d, for the last step d
    score: Scratch  # ŝ
    curvature: Scratch  # λ

    @virtual
    def reset(self, slot: Slot) -> None:
        """Start from h = 0."""
        fill(slot[self.signal], 0.0, self.size)
        fill(slot[self.score], 0.0, self.size)

    @virtual
    def update(self, slot: Slot, gradient: Reals) -> float:
        """Take a Newton step on each ŝ, write Aᴴŝ, and return the precision γ that a sample is worth."""
        model, block, cavity = self.likelihood, slot[self.likelihood.block], slot.cavity
        variance = cavity + assumed_noise(slot)
        length, precision, share = 2 * model.adc.n_pilots * LANES, math.sqrt(2 / variance), cavity / variance
        weighted = like(gradient, 0.0)
        for n in range(0, model.pilots.width, LANES):
            start = 2 * model.adc.n_pilots * n
            x, score, curvature = slot[self.signal][start:], slot[self.score][start:], slot[self.curvature][start:]
            for i in range(0, length, LANES):
                store(block, i, load(x, i) - load(score, i) * cavity)
            model.adc.curvatures(slot, n, precision, block, curvature)
            sums = like(gradient, 0.0)
            for i in range(0, length, LANES):
                c, old = load(curvature, i), load(score, i)
                gain = 1.0 / (1.0 - c * share)
                store(score, i, old + (load(block, i) * (precision / 2) - old) * gain)
                store(curvature, i, c * gain * (1 / variance))
                sums += c
            weighted += sums * load(self.powers, n)
            model.collect(slot, score, LANES, n, 1.0, gradient)
        slot.e_flops += model.matched_flops + flops.sites(self.size, model.pilots.width, model.adc.rough_flops)[0]
        mean = max(total(weighted) / (2 * model.adc.n_pilots), 1e-12)
        return mean / (variance - cavity * mean)

    @virtual
    def project(self, slot: Slot, p: Reals, out: Doubles) -> None:
        """out ← the products xᵀ diag(λ) y of A p, A h and A d: pp, ph, pd, hh, hd and dd."""
        model, trial = self.likelihood, slot[self.trial]
        pp = ph = pd = hh = hd = dd = like(p, 0.0)
        for n in range(0, model.pilots.width, LANES):
            start = 2 * model.adc.n_pilots * n
            model.signal(slot, p, n, trial[start:])
            for i in range(start, start + 2 * model.adc.n_pilots * LANES, LANES):
                c, a, b, d = (
                    load(slot[self.curvature], i),
                    load(trial, i),
                    load(slot[self.signal], i),
                    load(slot[self.last], i),
                )
                ca, cb = c * a, c * b
                pp, ph, pd, hh, hd, dd = pp + ca * a, ph + ca * b, pd + ca * d, hh + cb * b, hd + cb * d, dd + c * d * d
        out[0], out[1], out[2], out[3], out[4], out[5] = (
            total(pp),
            total(ph),
            total(pd),
            total(hh),
            total(hd),
            total(dd),
        )
        slot.e_flops += self.signal_flops + flops.sites(self.size, 0, 0)[1]

    @virtual
    def advance(self, slot: Slot, a: float, b: float, c: float) -> None:
        """Follow the step d ← a p + b h + c d."""
        x, last, score = slot[self.signal], slot[self.last], slot[self.score]
        for i in range(0, self.size, LANES):
            step = load(slot[self.trial], i) * a + load(x, i) * b + load(last, i) * c
            store(last, i, step)
            store(x, i, load(x, i) + step)
            store(score, i, load(score, i) - load(slot[self.curvature], i) * step)
        slot.e_flops += flops.sites(self.size, 0, 0)[2]

    @virtual
    def jump(self, slot: Slot, h: Reals) -> None:
        """Follow h to a new place, and forget the last step."""
        model, block, x, score = self.likelihood, slot[self.likelihood.block], slot[self.signal], slot[self.score]
        for n in range(0, model.pilots.width, LANES):
            model.signal(slot, h, n, block)
            for j in range(0, 2 * model.adc.n_pilots * LANES, LANES):
                i = 2 * model.adc.n_pilots * n + j
                store(score, i, load(score, i) - load(slot[self.curvature], i) * (load(block, j) - load(x, i)))
                store(x, i, load(block, j))
                store(slot[self.last], i, 0.0)
        slot.e_flops += self.signal_flops + flops.sites(self.size, 0, 0)[3]

    @virtual
    def pull(self, slot: Slot, gradient: Reals) -> None:
        """gradient ← Aᴴŝ."""
        model = self.likelihood
        for n in range(0, model.pilots.width, LANES):
            model.collect(slot, slot[self.score][2 * model.adc.n_pilots * n :], LANES, n, 1.0, gradient)
        slot.e_flops += model.matched_flops
