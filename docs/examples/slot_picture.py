"""Draw the first slot of the capture in docs/slots.md: python slot_picture.py nr.bits slot.png"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.special import softmax

import fastem

ANTENNAS, FFT_SIZE, USED = 64, 128, np.arange(-60, 60)

grid = fastem.nr_grid(10, FFT_SIZE, [0, 1, 2, 3], 4)
r = fastem.load_observations(sys.argv[1], n_pilots=grid.n_samples, n_antennas=ANTENNAS)[0]
slot = fastem.SlotReceiver(grid, fastem.white_prior(ANTENNAS, n_taps=8)).solve(r)
h = fastem.to_subcarriers(slot.h, FFT_SIZE, used=USED)  # (symbols, users, subcarriers, antennas)

# Zero forcing on the same channels, which ignores the ADC.
ends = np.cumsum(grid.prefixes + FFT_SIZE)
y = np.fft.fft(r[ends[:, None] + np.arange(-FFT_SIZE, 0)], axis=1)[:, USED]
linear = (np.linalg.pinv(np.moveaxis(h, 1, -1)) @ y[..., None])[grid.bits_per_symbol[:, USED, 0] > 0]

# Each symbol's mean under its LLRs.
labels = np.arange(16)[:, None] >> np.arange(4) & 1
soft = softmax(np.concatenate(slot.llr).reshape(-1, 4) @ labels.T, axis=1) @ fastem.modulate(labels)

figure = Figure(figsize=(13, 3.4), layout="constrained")
gain, phase, *constellations = figure.subplots(1, 4)
image = gain.imshow(20 * np.log10(abs(h[:, 0, :, 0].T)), aspect="auto", origin="lower", extent=(-0.5, 13.5, -60, 60))
gain.set(title="user 0 at antenna 0 (dB)", xlabel="OFDM symbol", ylabel="subcarrier")
figure.colorbar(image)
phase.plot(np.unwrap(np.angle(np.sum(h * h[0].conj(), axis=(2, 3))), axis=0), ".-")
phase.set(title="each user's phase (rad)", xlabel="OFDM symbol")
panels = {"zero forcing": linear.ravel() / linear.std(), "fastem's soft symbols": soft}
for axes, (title, x) in zip(constellations, panels.items(), strict=True):
    axes.plot(x.real, x.imag, ".", markersize=2, alpha=0.4)
    axes.set(title=title, xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), aspect="equal", xlabel="in-phase", ylabel="quadrature")
figure.savefig(sys.argv[2], dpi=100)
