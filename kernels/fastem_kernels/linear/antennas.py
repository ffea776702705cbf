"""A real 2U × 2U posterior at each antenna, and a variance for each sample."""

from fastem_kernels.linear.base import Linear, Messages
from fastem_kernels.numerics import blocks, flops
from fastem_kernels.numerics.algebra import combine, dot, fill, mix_real_rows, packed
from fastem_kernels.output.sites import Sites
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, first_lanes, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch

FAINT = 1e-3  # of v: a row that the samples explain less of has its noise lost to rounding


class Antennas(Linear):
    """H and Σ are `packed` planes. Signs show a direction far better than a length, and these blocks keep that."""

    sites: Sites
    spreads: Reals  # (2P, entries): from Σ to the variance of each real sample
    outers: Reals  # (entries, 2P): from the sites to H
    hessian: Scratch
    covariance: Scratch
    marginals: Scratch  # what the cavities come from: the same room as Σ, unless a subclass knows better
    turned: Scratch  # those of c·h; the same room if the response is ideal
    natural: Scratch  # Aᴴρ
    product: Scratch
    signal: Scratch
    variance: Scratch
    room: Scratch
    errors: DoubleScratch  # Σᵢᵢ

    def start(self, slot: Slot, h: Reals, errors: Doubles) -> None:
        """Σ is diagonal."""
        width, covariance = self.width, slot[self.marginals]
        self.sites.forget(slot)
        fill(covariance, 0.0, packed(2 * self.n_rows, 0) * width)
        for i in range(2 * self.n_rows):
            fill(covariance[packed(i, i) * width :], errors[i >> 1], width)

    def update(self, slot: Slot, h: Reals, messages: Messages, gauged: int, out: Reals) -> None:
        """The cavities come from the Σ of the last pass."""
        self.refit(slot, h, gauged)
        self.gradient(slot, h, out)
        self.condition(slot, messages)

    def refit(self, slot: Slot, h: Reals, gauged: int) -> None:
        """Refit the sites, and sum them up to H and Aᴴρ."""
        model, width, hessian = self.sites.likelihood, self.width, slot[self.hessian]
        signal, variance = slot[self.signal], slot[self.variance]
        entries, samples = packed(2 * self.n_rows, 0), 2 * model.adc.n_pilots
        noise = self.sites.begin_pass(slot)
        if not model.ideal:
            model.response.turn_blocks(slot[self.marginals], self.n_rows, 1.0, slot[self.turned])
        for n in range(0, width, LANES):
            precisions, pulls = self.sites.block(slot, n)
            model.signal(slot, h, n, signal)
            mix_real_rows(self.spreads, samples, entries, slot[self.turned][n:], width, variance, LANES)
            self.sites.refit(slot, n, noise, signal, variance, gauged)
            mix_real_rows(self.outers, entries, samples, precisions, LANES, hessian[n:], width)
            model.collect(slot, pulls, n, 1.0, slot[self.natural])
        if not model.ideal:
            model.response.turn_blocks(hessian, self.n_rows, -1.0, hessian)
        slot.e_flops += model.signal_flops + model.matched_flops
        slot.e_flops += flops.site_sums(width, samples, self.n_rows, model.ideal != 0)

    def condition(self, slot: Slot, messages: Messages) -> None:
        """Σ ← (H + diag 1/v)⁻¹, and each row's e."""
        size, width, room, variances = 2 * self.n_rows, self.width, slot[self.room], slot[messages.variances]
        for i in range(size):
            store(room, i * LANES, 1 / variances[i >> 1])
        for n in range(0, width, LANES):
            blocks.invert(slot[self.hessian][n:], room, size, width, room[size * LANES :], slot[self.covariance][n:])
        for i in range(self.n_rows):
            error = slot[self.errors][i] = self.mean_diagonal(slot[self.covariance], i)
            alone = 1 / max(self.mean_diagonal(slot[self.hessian], i), 1e-30)
            slot[messages.noises][i] = max(error / max(1 - error / variances[i], FAINT), alone)
        self.complete(slot, messages, self.sites.likelihood.adc.n_antennas)
        slot.m_flops += flops.antenna_posteriors(width, self.n_rows)

    def mean_diagonal(self, matrices: Reals, row: int) -> float:
        """The mean over the antennas and over the real and imaginary part."""
        real, imag = (
            matrices[packed(2 * row, 2 * row) * self.width :],
            matrices[packed(2 * row + 1, 2 * row + 1) * self.width :],
        )
        count, sums = self.sites.likelihood.adc.n_antennas, like(matrices, 0.0)
        for n in range(0, self.width, LANES):
            sums += first_lanes(load(real, n) + load(imag, n), count - n)
        return total(sums) / (2 * count)

    def times(self, slot: Slot, matrices: Reals, x: Reals, y: Reals) -> None:
        """y ← each antenna's matrix times x."""
        for n in range(0, self.width, LANES):
            blocks.multiply(matrices[n:], 2 * self.n_rows, self.width, x[n:], self.width, y[n:], self.width)
        slot.m_flops += flops.block_product(self.width, 2 * self.n_rows)

    def gradient(self, slot: Slot, h: Reals, out: Reals) -> None:
        """Aᴴρ − H h."""
        self.times(slot, slot[self.hessian], h, out)
        combine(1.0, slot[self.natural], -1.0, out, out, 2 * self.n_rows * self.width)
        slot.m_flops += flops.combine(2 * self.n_rows * self.width)

    def separate(self, slot: Slot, x: Reals, y: Reals) -> None:
        """One product at each antenna."""
        self.times(slot, slot[self.covariance], x, y)
        for i in range(self.n_rows):
            for n in range(2 * i * self.width, 2 * (i + 1) * self.width, LANES):
                store(y, n, load(y, n) * (1 / slot[self.errors][i]))
        slot.m_flops += 2 * self.n_rows * self.width

    def curvatures(self, slot: Slot, p: Reals, h: Reals, d: Reals, out: Doubles) -> None:
        """Three products, with no pass over the samples."""
        size, product = 2 * self.n_rows * self.width, slot[self.product]
        self.times(slot, slot[self.hessian], p, product)
        out[0], out[1], out[2] = dot(product, p, size), dot(product, h, size), dot(product, d, size)
        self.times(slot, slot[self.hessian], h, product)
        out[3], out[4] = dot(product, h, size), dot(product, d, size)
        self.times(slot, slot[self.hessian], d, product)
        out[5] = dot(product, d, size)
        slot.m_flops += 6 * flops.dot(size)
