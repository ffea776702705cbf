"""The paper's responsibilities: the whole observation, scored as a Gaussian."""

from fastem_kernels.adc.base import Adc
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import COLUMN, padded
from fastem_kernels.numerics.fourier import Dft, times
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import LANES, first_lanes, like, load, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.selection.base import Selection, argmax
from fastem_kernels.selection.whitening import Whitening


class Exact(Selection):
    """One NP × NP triangle for each component."""

    adc: Adc
    whitening: Whitening
    vector: Scratch

    def choose(
        self, slot: Slot, row: int, z: Reals, spread: float, shift: float, window: float, scores: Doubles
    ) -> int:
        """K N² P² work."""
        self.adc.interleave(slot, slot[self.vector])
        self.whitening.scores(slot[self.vector], 1, 0, self.n_components, scores)
        slot.m_flops += self.n_components * flops.whitening(self.whitening.size)
        return argmax(scores, self.n_components)


class ExactCirculant(Selection):
    """The arcsine law keeps every block circulant, so each DFT bin is a P × P problem of its own."""

    adc: Adc
    dft: Dft
    triangles: Reals  # (K, vectors of bins, P(P+1)/2, real and imaginary vector)
    offsets: Doubles
    spectra: Scratch

    def choose(
        self, slot: Slot, row: int, z: Reals, spread: float, shift: float, window: float, scores: Doubles
    ) -> int:
        """K N P² work."""
        width, n_pilots, spectra = padded(self.adc.n_antennas), self.adc.n_pilots, slot[self.spectra]
        for n in range(0, width, LANES):
            self.adc.values(slot, n, slot[self.adc.row])
            for i in range(2 * n_pilots):
                store(spectra, i * width + n, first_lanes(load(slot[self.adc.row], i * LANES), self.adc.n_antennas - n))
        for p in range(n_pilots):
            self.dft.transform(slot, spectra[2 * p * width :], 0)
        entry = 0
        for k in range(self.n_components):
            energy = like(z, 0.0)
            for n in range(0, width, LANES):
                for p in range(n_pilots):
                    real = imag = like(z, 0.0)
                    for i in range(n, 2 * (p + 1) * width, 2 * width):
                        re, im = load(self.triangles, entry), load(self.triangles, entry + LANES)
                        re, im = times(re, im, load(spectra, i), load(spectra, width + i))
                        real, imag, entry = real + re, imag + im, entry + COLUMN
                    energy += real * real + imag * imag
            scores[k] = self.offsets[k] - total(energy)
        slot.m_flops += flops.circulant_scores(width, n_pilots, self.n_components, self.dft.flops)
        return argmax(scores, self.n_components)
