"""One variance for all samples, which needs only products with A. Many rows at each antenna make it true."""

from fastem_kernels.linear.base import Linear, Messages
from fastem_kernels.linear.coupling import Coupling
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import dot, fill
from fastem_kernels.numerics.span import follow
from fastem_kernels.output.sites import RETAINED, Sites
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, State

POOLING_ERROR = 0.15  # of τ: its spread over the antennas acts as so much more variance


class Pool(State):
    """What all samples share."""

    precision: float = 0.0  # γ, the sites' mean; 0 while they are flat
    cavity: float = 0.0  # τ


class Pooled(Linear):
    """Σ = (γG + diag 1/v)⁻¹ at all antennas. The steps use each site's own precision."""

    sites: Sites
    coupling: Coupling
    size: int  # of the samples
    pool: Pool
    signal: Scratch  # X = A h
    trial: Scratch  # A p
    last: Scratch  # A d

    def start(self, slot: Slot, h: Reals, errors: Doubles) -> None:
        """τ is the error that the rows leave in a sample."""
        self.sites.forget(slot)
        if dot(h, h, 2 * self.n_rows * self.width):
            self.jump(slot, h)
        else:
            fill(slot[self.signal], 0.0, self.size)
        slot.m_flops += flops.dot(2 * self.n_rows * self.width)
        slot[self.pool].precision = 0.0
        slot[self.pool].cavity = self.coupling.sample_variance(slot, errors) / self.sites.likelihood.adc.n_pilots

    def update(self, slot: Slot, h: Reals, messages: Messages, gauged: int, out: Reals) -> None:
        """τ is a sample's posterior variance, with its own precision γ taken out."""
        model, pool, variances, noises = (
            self.sites.likelihood,
            slot[self.pool],
            slot[messages.variances],
            slot[messages.noises],
        )
        if pool.precision:
            share = self.coupling.solve(slot, pool.precision, variances, noises) / model.adc.n_pilots
            pool.cavity = share / (pool.precision * max(1 - share, 1e-3))
        noise, sums = self.sites.begin_pass(slot), 0.0
        if not model.adc.level:  # signs show t only through σ², for which an error of τ is mistaken
            slot[self.sites.evidence].bias = (
                POOLING_ERROR * pool.cavity / (slot.noise + slot[model.adc.units].offset ** 2)
            )
        for n in range(0, self.width, LANES):
            sums += self.sites.refit_pooled(
                slot, n, noise, slot[self.signal][2 * model.adc.n_pilots * n :], pool.cavity, gauged
            )
            model.collect(slot, slot[self.sites.slopes], n, 1.0, out)
        mean = max(sums / (2 * model.adc.n_pilots * model.response.power), 1e-12)
        pool.precision = mean / max(pool.cavity + noise - pool.cavity * mean, RETAINED * (pool.cavity + noise))
        self.coupling.solve(slot, pool.precision, variances, noises)
        self.complete(slot, messages, model.adc.n_antennas)
        slot.e_flops += model.matched_flops

    def gradient(self, slot: Slot, h: Reals, out: Reals) -> None:
        """One product with Aᴴ."""
        model, block = self.sites.likelihood, slot[self.sites.slopes]
        for n in range(0, self.width, LANES):
            (precisions, pulls), signal = self.sites.block(slot, n), slot[self.signal][2 * model.adc.n_pilots * n :]
            for i in range(0, self.sites.length, LANES):
                store(block, i, load(pulls, i) - load(precisions, i) * load(signal, i))
            model.collect(slot, block, n, 1.0, out)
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
        follow(slot[self.signal], slot[self.trial], slot[self.last], a, b, c, self.size)
        slot.e_flops += flops.pooled_step(self.size)[1]

    def jump(self, slot: Slot, h: Reals) -> None:
        """One product with A."""
        model = self.sites.likelihood
        for n in range(0, self.width, LANES):
            model.signal(slot, h, n, slot[self.signal][2 * model.adc.n_pilots * n :])
        fill(slot[self.last], 0.0, self.size)
        slot.e_flops += model.signal_flops
