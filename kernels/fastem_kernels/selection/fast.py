"""Score the statistic z as h plus white noise, ruling out most components at a glance."""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.numerics.fourier import Grid
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, Vec, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection, argmax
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
    offsets: Doubles  # (grid_size, padded K), on a grid of log v
    grid_start: float
    grid_step: float
    grid_size: int
    periodogram: Scratch
    hopes: DoubleScratch

    def glance(self, slot: Slot, z: Reals, spread: float, hopes: Doubles) -> None:
        """Write the hopeful scores, as log-likelihood ratios against noise alone."""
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
            spectra, misfit = self.spectra[k * size :], like(z, 0.0)
            for i in range(0, size, 4):  # four fractions share a division
                first, a = fractions(spectra[i * LANES :], power[i:], noise)
                second, b = fractions(spectra[(i + 2) * LANES :], power[i + 2 :], noise)
                misfit += (first * b + second * a) / (a * b)
            offset = load(row, k) * (1 - after) + load(row, count + k) * after
            store(hopes, k, offset + shared - like(hopes, misfit) * noise)
        slot.m_flops += self.grid.fft.flops + flops.glance(size, count)

    def choose(self, slot: Slot, z: Reals, window: float, scores: Doubles) -> int:
        """Score the most hopeful component, then all that may come within `window` of the best."""
        spread, hopes = self.prior.nearby(scoring_spread(slot.spread, slot.shift), SAME_SPREAD), slot[self.hopes]
        self.glance(slot, z, spread, hopes)
        best = first = argmax(hopes, self.n_components)
        z = self.prior.scored(slot, z)
        top = scores[first] = self.log_weights[first] + self.prior.score(slot, first, spread, z)
        for k in range(self.n_components):
            if k == first:
                continue
            scores[k] = -math.inf
            if hopes[k] >= top - window:
                scores[k] = self.log_weights[k] + self.prior.score(slot, k, spread, z)
                if scores[k] > top:
                    best, top = k, scores[k]
        return best
