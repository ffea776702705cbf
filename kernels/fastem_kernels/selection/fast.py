"""Score the statistic z as h plus white noise, ruling out most components at a glance."""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.numerics.fourier import Grid
from fastem_kernels.runtime.bits import lowest_bit, reaching
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, Vec, largest, like, load, maximum, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.selection.base import Selection
from fastem_kernels.structure.base import SAME_SPREAD, Structure

MIN_SPREAD = 1e-4  # below this float32 scores are rounding error, and any component will do


@kernel
def scoring_spread(spread: float, shift: float) -> float:
    """The white noise to score with.

    At high SNR most of the statistic's error lies along each coefficient, and only `shift`
    across. Scoring with all of `spread` would hide weak clusters that the signs do show.
    """
    return max(math.sqrt(spread * min(max(shift, spread / 25), spread)), MIN_SPREAD)


@kernel
def fractions(spectra: Reals, power: Reals, noise: float) -> tuple[Vec, Vec]:
    """The numerator and denominator of Σ power / (spectrum + noise) over two bins, for 16 components."""
    a, b = load(spectra, 0) + noise, load(spectra, LANES) + noise
    return b * power[0] + a * power[1], a * b


@kernel
def divided(spectra: Reals, power: Reals, noise: float, size: int) -> Vec:
    """That sum over all bins. Four fractions share a division."""
    sums = like(power, 0.0)
    for i in range(0, size, 4):
        first, a = fractions(spectra[i * LANES :], power[i:], noise)
        second, b = fractions(spectra[(i + 2) * LANES :], power[i + 2 :], noise)
        sums += (first * b + second * a) / (a * b)
    return sums


@kernel
def weighted(weights: Reals, power: Reals, size: int) -> Vec:
    """The same from stored weights, in a third of the operations."""
    a = b = c = d = like(power, 0.0)
    for i in range(0, size, 4):
        w = weights[i * LANES :]
        a, b = a + load(w, 0) * power[i], b + load(w, LANES) * power[i + 1]
        c, d = c + load(w, 2 * LANES) * power[i + 2], d + load(w, 3 * LANES) * power[i + 3]
    return (a + b) + (c + d)


class Fast(Selection):
    """A glance treats the bins of z's spectrum as independent, which costs O(N) for a component.

    Its offsets add what the exact score can be expected to gain over that, with a wide margin.
    Only components whose hopeful glance reaches the best exact score are scored exactly. For a
    prior that the DFT does not suit the margin is large, and all are.
    """

    prior: Structure
    log_weights: Doubles
    grid: Grid
    spectra: Reals  # each component's expected periodogram: (K/16, bins, 16)
    own_spread: float  # the receiver's usual one
    own_weights: Reals  # and there, spread / (spectra + spread)
    offsets: Reals  # (grid_size, padded K), on a grid of log v; the padding is far below all
    grid_start: float
    grid_step: float
    grid_size: int
    periodogram: Scratch
    hopes: Scratch

    def glance(self, slot: Slot, z: Reals, spread: float, hopes: Reals) -> float:
        """Write the hopeful scores. To be log-likelihood ratios against noise, all lack the term that is returned."""
        size, power, count = self.grid.fft.size, slot[self.periodogram], padded(self.n_components)
        self.grid.embed(z, power)
        self.grid.fft.forward(power)
        energy = like(z, 0.0)
        for i in range(0, size, LANES):
            re, im = load(power, i), load(power, size + i)
            squared = (re * re + im * im) * (1 / (size * spread))
            store(power, i, squared)
            energy += squared
        shared, noise = total(energy), min(spread, 1 / MIN_SPREAD)  # whose fourth power float32 holds
        position = min(max((math.log(spread) - self.grid_start) / self.grid_step, 0.0), self.grid_size - 1.000001)
        row, after = self.offsets[int(position) * count :], position - int(position)
        for k in range(0, count, LANES):
            if spread == self.own_spread:
                misfit = weighted(self.own_weights[k * size :], power, size)
            else:
                misfit = divided(self.spectra[k * size :], power, noise, size) * noise
            offset = load(row, k) * (1 - after) + load(row, count + k) * after
            store(hopes, k, offset - misfit)
        slot.m_flops += self.grid.fft.flops + flops.glance(size, count, spread == self.own_spread)
        return shared

    def choose(
        self, slot: Slot, row: int, z: Reals, spread: float, shift: float, window: float, scores: Doubles
    ) -> int:
        """Score the most hopeful component, then all that may come within `window` of the best."""
        spread, hopes = scoring_spread(spread, shift), slot[self.hopes]
        if self.own_spread / SAME_SPREAD <= spread <= self.own_spread * SAME_SPREAD:
            spread = self.own_spread
        shared, most = self.glance(slot, z, spread, hopes), load(hopes, 0)
        for k in range(0, self.n_components, LANES):
            most = maximum(load(hopes, k), most)
            store(scores, k, -math.inf)
        z, best, top, bound = self.prior.scored(slot, z), 0, -math.inf, largest(most)
        for _ in range(2):
            for first in range(0, self.n_components, LANES):
                lanes = reaching(load(hopes, first), bound) & ((1 << min(self.n_components - first, LANES)) - 1)
                while lanes:
                    k, lanes = first + lowest_bit(lanes), lanes & (lanes - 1)
                    if scores[k] == -math.inf and (hopes[k] >= top - shared - window):
                        scores[k] = self.log_weights[k] + self.prior.score(slot, k, spread, z)
                        best, top = (k, scores[k]) if scores[k] > top else (best, top)
            bound = max(top - shared - window, -1e38)
        return best
