"""Several taps: circular convolution with each user's pilots, by overlap-save."""

from fastem_kernels.numerics.algebra import COLUMN, copy, fill
from fastem_kernels.numerics.columns import ColumnFft, put, sample
from fastem_kernels.pilots.base import Pilots
from fastem_kernels.runtime.memory import Ints, Reals
from fastem_kernels.runtime.simd import like, load, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch


class Convolution(Pilots):
    """y[p] = Σ_u Σ_l pilots[(p − l) mod P, u] h[u, l], for any P.

    The block is cut into segments. Each is the end of a circular convolution of a power of two, M; its first
    `overlap` samples have wrapped around, and are dropped. An FFT runs along time, for 16 antennas at once.
    """

    n_sequences: int  # U; or 1 if all users send cyclic shifts of one sequence, which are then longer delays
    places: Ints  # where each row goes in `channels`
    overlap: int  # L − 1; or 0 if M = P
    fft: ColumnFft  # of M samples
    spectra: Reals  # of the pilots, over M: (segments, M, sequences), interleaved
    channels: Scratch  # the spectrum of each sequence's taps
    segment: Scratch

    def apply(self, slot: Slot, h: Reals, block: Reals) -> None:
        """An FFT for each sequence, and one for each segment."""
        size, count, spectra, channels = self.fft.length * COLUMN, self.n_sequences, self.spectra, slot[self.channels]
        length, whole = self.fft.length - self.overlap, self.fft.length == self.n_pilots
        segment = block if whole else slot[self.segment]
        fill(channels, 0.0, size * count)
        for row in range(self.n_rows):
            put(channels, self.places[row], load(h, 2 * row * self.width), load(h, (2 * row + 1) * self.width))
        for u in range(count):
            self.fft.forward(channels[u * size :])
        for start in range(0, self.n_pilots, length):
            for i in range(0, size, COLUMN):
                real = imag = like(h, 0.0)
                for u in range(count):
                    (re, im), ar, ai = sample(channels, u * size + i), spectra[2 * u], spectra[2 * u + 1]
                    real, imag = real + re * ar - im * ai, imag + re * ai + im * ar
                put(segment, i, real, imag)
                spectra = spectra[2 * count :]
            self.fft.backward(segment)
            if not whole:
                copy(
                    segment[self.overlap * COLUMN :],
                    block[start * COLUMN :],
                    min(length, self.n_pilots - start) * COLUMN,
                )

    def adjoint(self, slot: Slot, block: Reals, h: Reals) -> None:
        """The same steps, backward."""
        size, count, spectra, channels = self.fft.length * COLUMN, self.n_sequences, self.spectra, slot[self.channels]
        length, segment, zero = self.fft.length - self.overlap, slot[self.segment], like(h, 0.0)
        for start in range(0, self.n_pilots, length):
            if self.fft.length != self.n_pilots:
                fill(segment, 0.0, size)
            copy(block[start * COLUMN :], segment[self.overlap * COLUMN :], min(length, self.n_pilots - start) * COLUMN)
            self.fft.forward(segment)
            for i in range(0, size, COLUMN):
                re, im = sample(segment, i)
                for u in range(count):
                    real, imag = sample(channels, u * size + i) if start else (zero, zero)
                    ar, ai = spectra[2 * u], spectra[2 * u + 1]
                    put(channels, u * size + i, real + re * ar + im * ai, imag + im * ar - re * ai)
                spectra = spectra[2 * count :]
        for u in range(count):
            self.fft.backward(channels[u * size :])
        for row in range(self.n_rows):
            re, im = sample(channels, self.places[row])
            store(h, 2 * row * self.width, re)
            store(h, (2 * row + 1) * self.width, im)
