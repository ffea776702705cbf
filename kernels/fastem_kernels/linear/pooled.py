"""One variance for all samples, which needs only products with A. Many rows at each antenna make it true."""

from fastem_kernels.linear.base import Linear
from fastem_kernels.linear.coupling import Coupling
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import dot, fill
from fastem_kernels.output.sites import Sites
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.solver.messages import SHOWN, SLOPE, Messages

# The least noise, over τ. One τ for all antennas is wrong for some, and without noise their sites would run away.
# It is most wrong in a first pass, where τ holds the fading of whole channels.
LEAST_NOISE, FIRST_NOISE = 0.15, 0.25


class Pooled(Linear):
    """Σ = (γG + diag 1/v)⁻¹ at all antennas, with γ the sites' mean precision. The steps use each site's own."""

    sites: Sites
    coupling: Coupling
    size: int  # of the samples
    signal: Scratch  # X = A h
    trial: Scratch  # A p
    last: Scratch  # A d
    state: DoubleScratch  # γ, or minus τ before the first pass

    def start(self, slot: Slot, h: Reals, errors: Doubles) -> None:
        """τ is the error that the rows leave in a sample."""
        self.sites.forget(slot)
        if dot(h, h, 2 * self.n_rows * self.width):
            self.jump(slot, h)
        else:
            fill(slot[self.signal], 0.0, self.size)
        slot.m_flops += flops.dot(2 * self.n_rows * self.width)
        slot[self.state][0] = -self.coupling.sample_variance(slot, errors) / self.sites.likelihood.adc.n_pilots

    def update(self, slot: Slot, h: Reals, messages: Messages, out: Reals) -> None:
        """τ is a sample's posterior variance, with its own precision γ taken out."""
        model, precision, gain, sums = self.sites.likelihood, slot[self.state][0], slot[messages.gain], 0.0
        cavity, variances, noises = -precision, slot[messages.variances], slot[messages.noises]
        if precision > 0:
            share = self.coupling.solve(slot, precision, variances, noises) / model.adc.n_pilots
            cavity = share / (precision * max(1 - share, 1e-3))
        noise = self.sites.begin_pass(slot, cavity * (LEAST_NOISE if precision > 0 else FIRST_NOISE), gain)
        moments = slot[self.sites.moments]
        moments[0] = moments[1] = 1e-300
        for n in range(0, self.width, LANES):
            signal = slot[self.signal][2 * model.adc.n_pilots * n :]
            sums += self.sites.refit_pooled(slot, n, cavity, noise, signal, gain)
            model.collect(slot, slot[self.sites.slopes], LANES, n, 1.0, out)
        mean = max(sums / (2 * model.adc.n_pilots * model.response.power), 1e-12)
        slot[self.state][0] = mean / (cavity + noise - cavity * mean)
        slot.firmness = moments[0] / (moments[1] * slot[self.state][0])
        self.coupling.solve(slot, slot[self.state][0], variances, noises)
        self.complete(slot, messages, model.adc.n_antennas)
        # Flat sites leave each sample's own share in its cavity. To first order that adds tr W to the slope.
        for i in range(self.n_rows * (precision <= 0 and not slot.wide)):
            gain[SLOPE] -= slot[messages.freedoms][i]
        self.discount(slot, messages)
        slot.e_flops += model.matched_flops

    def discount(self, slot: Slot, messages: Messages) -> None:
        """Noise that is assumed but flips no sign would lengthen h without end. The rows' gains must not follow."""
        gain, freedoms, freedom = slot[messages.gain], slot[messages.freedoms], 0.0
        for i in range(self.n_rows):
            freedom += freedoms[i]
        for i in range(self.n_rows):
            freedoms[i] *= 1 + max(gain[SLOPE], 0.0) * (1 - gain[SHOWN]) / freedom

    def gradient(self, slot: Slot, h: Reals, out: Reals) -> None:
        """One product with Aᴴ."""
        model, block = self.sites.likelihood, slot[self.sites.slopes]
        for n in range(0, self.width, LANES):
            (precisions, pulls), signal = self.sites.block(slot, n), slot[self.signal][2 * model.adc.n_pilots * n :]
            for i in range(0, self.sites.length, LANES):
                store(block, i, load(pulls, i) - load(precisions, i) * load(signal, i))
            model.collect(slot, block, LANES, n, 1.0, out)
        slot.e_flops += model.matched_flops + 2 * self.size

    def separate(self, slot: Slot, x: Reals, y: Reals) -> None:
        """The same matrix at all antennas."""
        self.coupling.separate(slot, x, y)

    def curvatures(self, slot: Slot, p: Reals, h: Reals, d: Reals, out: Doubles) -> None:
        """One product with A."""
        model, trial, precisions = self.sites.likelihood, slot[self.trial], slot[self.sites.precisions]
        pp = ph = pd = hh = hd = dd = like(p, 0.0)
        for n in range(0, self.width, LANES):
            start = 2 * model.adc.n_pilots * n
            model.signal(slot, p, n, trial[start:])
            for i in range(start, start + self.sites.length, LANES):
                c, a, b, e = load(precisions, i), load(trial, i), load(slot[self.signal], i), load(slot[self.last], i)
                ca, cb = c * a, c * b
                pp, ph, pd, hh, hd, dd = pp + ca * a, ph + ca * b, pd + ca * e, hh + cb * b, hd + cb * e, dd + c * e * e
        out[0], out[1], out[2] = total(pp), total(ph), total(pd)
        out[3], out[4], out[5] = total(hh), total(hd), total(dd)
        slot.e_flops += model.signal_flops + flops.pooled_step(self.size)[0]

    def advance(self, slot: Slot, a: float, b: float, c: float) -> None:
        """X and A d follow by linearity."""
        x, last = slot[self.signal], slot[self.last]
        for i in range(0, self.size, LANES):
            step = load(slot[self.trial], i) * a + load(x, i) * b + load(last, i) * c
            store(last, i, step)
            store(x, i, load(x, i) + step)
        slot.e_flops += flops.pooled_step(self.size)[1]

    def jump(self, slot: Slot, h: Reals) -> None:
        """One product with A."""
        model = self.sites.likelihood
        for n in range(0, self.width, LANES):
            model.signal(slot, h, n, slot[self.signal][2 * model.adc.n_pilots * n :])
        fill(slot[self.last], 0.0, self.size)
        slot.e_flops += model.signal_flops
