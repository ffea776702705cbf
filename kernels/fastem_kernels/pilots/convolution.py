"""Several taps: circular convolution with each user's pilots, by overlap-save."""

from fastem_kernels.numerics.algebra import fill
from fastem_kernels.numerics.fourier import Fft
from fastem_kernels.pilots.base import Pilots
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, like, load, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch


class Convolution(Pilots):
    """y[p] = Σ_u Σ_l pilots[(p − l) mod P, u] h[u, l], for any P.

    The block is cut into segments. Each is the end of a circular convolution of a power of two, M; its first
    `overlap` samples have wrapped around, and are dropped. An FFT runs along time, for 16 antennas at once.
    """

    n_users: int
    n_taps: int
    overlap: int  # L − 1; or 0 if M = P
    fft: Fft  # of M vectors
    spectra: Reals  # of the pilots, over M: (segments, M, users), interleaved
    channels: Scratch  # the spectrum of each user's taps
    segment: Scratch

    def apply(self, slot: Slot, h: Reals, block: Reals) -> None:
        """An FFT for each user, and one for each segment."""
        size, users, spectra, segment = self.fft.size, self.n_users, self.spectra, slot[self.segment]
        channels, length = slot[self.channels], size // LANES - self.overlap
        fill(channels, 0.0, 2 * size * users)
        for u in range(users):
            taps, channel = h[2 * u * self.n_taps * self.width :], channels[2 * u * size :]
            for tap in range(self.n_taps):
                store(channel, tap * LANES, load(taps, 2 * tap * self.width))
                store(channel, size + tap * LANES, load(taps, (2 * tap + 1) * self.width))
            self.fft.forward(channel)
        for start in range(0, self.n_pilots, length):
            for i in range(0, size, LANES):
                real = imag = like(h, 0.0)
                for u in range(users):
                    re, im = load(channels, 2 * u * size + i), load(channels, (2 * u + 1) * size + i)
                    real = real + re * spectra[2 * u] - im * spectra[2 * u + 1]
                    imag = imag + re * spectra[2 * u + 1] + im * spectra[2 * u]
                store(segment, i, real)
                store(segment, size + i, imag)
                spectra = spectra[2 * users :]
            self.fft.backward(segment)
            for p in range(min(length, self.n_pilots - start)):
                store(block, 2 * (start + p) * LANES, load(segment, (self.overlap + p) * LANES))
                store(block, (2 * (start + p) + 1) * LANES, load(segment, size + (self.overlap + p) * LANES))

    def adjoint(self, slot: Slot, block: Reals, stride: int, h: Reals) -> None:
        """The same steps, backward."""
        size, users, spectra, segment = self.fft.size, self.n_users, self.spectra, slot[self.segment]
        channels, length = slot[self.channels], size // LANES - self.overlap
        fill(channels, 0.0, 2 * size * users)
        for start in range(0, self.n_pilots, length):
            fill(segment, 0.0, 2 * size)
            for p in range(min(length, self.n_pilots - start)):
                store(segment, (self.overlap + p) * LANES, load(block, 2 * (start + p) * stride))
                store(segment, size + (self.overlap + p) * LANES, load(block, (2 * (start + p) + 1) * stride))
            self.fft.forward(segment)
            for i in range(0, size, LANES):
                re, im = load(segment, i), load(segment, size + i)
                for u in range(users):
                    j, ar, ai = 2 * u * size + i, spectra[2 * u], spectra[2 * u + 1]
                    store(channels, j, load(channels, j) + re * ar + im * ai)
                    store(channels, size + j, load(channels, size + j) + im * ar - re * ai)
                spectra = spectra[2 * users :]
        for u in range(users):
            taps, channel = h[2 * u * self.n_taps * self.width :], channels[2 * u * size :]
            self.fft.backward(channel)
            for tap in range(self.n_taps):
                store(taps, 2 * tap * self.width, load(channel, tap * LANES))
                store(taps, (2 * tap + 1) * self.width, load(channel, size + tap * LANES))
