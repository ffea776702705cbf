"""A network that gives each observation its own Toeplitz covariance."""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import TILE, copy, fill, update_tile
from fastem_kernels.numerics.fourier import Grid
from fastem_kernels.numerics.special import LOG2_E, exp2, log
from fastem_kernels.runtime.memory import Doubles, Ints, Reals
from fastem_kernels.runtime.simd import LANES, is_double, load, maximum, minimum, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.selection.base import Selection
from fastem_kernels.structure.toeplitz import Columns

TAPS = 5
HALO = LANES  # bins repeated on each side of a row, which makes the convolutions circular
SIGNALS = 2  # input channels that depend on the observation
LOG_CEILING = 8.0  # of the spectrum
SPECTRUM_FLOOR = 1e-3
FEATURE_SCALE = 0.5


class Encoder(Selection):
    """Circular convolutions over angle, from the statistic's periodogram to a log-spectrum."""

    grid: Grid
    order: Ints  # the FFT's position of each frequency
    n_layers: int
    layers: Ints  # for each: inputs, outputs, dilation, and whether it is rectified
    weights: Reals  # for each layer, (taps, inputs, outputs), then the biases
    positions: Reals  # the other input channels: clusters near endfire are narrower
    low_spread: float  # the range that it was trained on
    high_spread: float
    columns: Columns
    buffer: Scratch
    even: Scratch
    odd: Scratch

    def choose(
        self, slot: Slot, row: int, z: Reals, spread: float, shift: float, window: float, scores: Doubles
    ) -> int:
        """Write the covariance's first column for the solver. Each row has a component of its own."""
        source, target, weights = slot[self.even], slot[self.odd], self.weights
        self.features(slot, z, min(max(spread, self.low_spread), self.high_spread), source)
        for i in range(self.n_layers):
            layer = self.layers[4 * i :]
            self.convolve(slot, layer, weights, source, target)
            source, target, weights = target, source, weights[(TAPS * layer[0] + 1) * layer[1] :]
        self.write_column(slot, source[HALO:], self.columns.of(slot, row))
        scores[0] = 0.0
        return row

    def features(self, slot: Slot, z: Reals, spread: float, rows: Reals) -> None:
        """The log-periodogram, the log of the statistic's noise, and the learned positions."""
        size, power, pitch = self.grid.fft.size, slot[self.buffer], self.grid.fft.size + 2 * HALO
        self.grid.embed(z, power)
        self.grid.fft.forward(power)
        for i in range(0, size, LANES):
            re, im = load(power, i), load(power, size + i)
            store(power, i, log((re * re + im * im) * (1 / self.grid.columns) + spread) * FEATURE_SCALE)
        for i in range(size):
            rows[HALO + i] = power[self.order[i]]
        fill(rows[pitch + HALO :], math.log(spread) * FEATURE_SCALE, size)
        for channel in range(SIGNALS, self.layers[0]):
            copy(self.positions[(channel - SIGNALS) * size :], rows[channel * pitch + HALO :], size)
        slot.m_flops += self.grid.fft.flops + size * (6 + flops.log(is_double(z)))

    def convolve(self, slot: Slot, layer: Ints, weights: Reals, source: Reals, target: Reals) -> None:
        """One layer."""
        size, pitch, inputs, outputs = self.grid.fft.size, self.grid.fft.size + 2 * HALO, layer[0], layer[1]
        for row in range(0, inputs * pitch, pitch):
            store(source, row, load(source, row + size))
            store(source, row + HALO + size, load(source, row + HALO))
        for channel in range(outputs):
            fill(target[channel * pitch + HALO :], weights[TAPS * inputs * outputs + channel], size)
        for channel in range(0, outputs, TILE):
            for i in range(HALO, HALO + size, LANES):
                for tap in range(TAPS):
                    left, right = (
                        weights[tap * inputs * outputs + channel :],
                        source[i + (tap - TAPS // 2) * layer[2] :],
                    )
                    update_tile(target[channel * pitch + i :], pitch, left, right, outputs, pitch, inputs, False)
        if layer[3]:
            for row in range(HALO, outputs * pitch, pitch):
                for i in range(row, row + size, LANES):
                    store(target, i, maximum(load(target, i), 0.0))
        slot.m_flops += 2 * TAPS * inputs * outputs * size

    def write_column(self, slot: Slot, log_spectrum: Reals, column: Doubles) -> None:
        """C = Qᴴ diag(spectrum) Q."""
        size, lags = self.grid.fft.size, slot[self.buffer]
        for i in range(0, size, LANES):
            relative = exp2(minimum(load(log_spectrum, i) - LOG_CEILING, 0.0) * LOG2_E)
            store(log_spectrum, i, relative * (math.exp(LOG_CEILING) / size) + SPECTRUM_FLOOR / size)
        fill(lags[size:], 0.0, size)
        for i in range(size):
            lags[self.order[i]] = log_spectrum[i]
        self.grid.fft.backward(lags)
        fill(column, 0.0, 2 * self.columns.plane)
        for n in range(self.grid.columns):
            column[n], column[self.columns.plane + n] = lags[n], lags[size + n]
        slot.m_flops += self.grid.fft.flops + size * (4 + flops.exp2(is_double(lags)))
