"""Pictures of one channel, and of equalised symbols."""

import numpy as np
from matplotlib.figure import Figure

from fastem.common.checks import Array


def draw_angle_delay(channels: dict[str, Array]) -> Figure:
    """The power of channels (L, N) of a linear array over angle and delay, in dB below the first one's peak."""
    figure = Figure(figsize=(4 * len(channels), 3.6), layout="constrained")
    maps = [abs(np.fft.fftshift(np.fft.fft(h, 4 * h.shape[1]), axes=1)) ** 2 for h in channels.values()]
    panels = figure.subplots(1, len(maps), sharey=True, squeeze=False)[0]
    for axes, title, power in zip(panels, channels, maps, strict=True):
        decibels, extent = 10 * np.log10(power / maps[0].max() + 1e-12), (-1, 1, len(power) - 0.5, -0.5)
        image = axes.imshow(decibels, vmin=-40, vmax=0, aspect="auto", extent=extent, interpolation="nearest")
        axes.set(title=title, xlabel="sine of the angle")
    panels[0].set_ylabel("delay (taps)")
    figure.colorbar(image, ax=panels, label="power (dB)")
    return figure


def draw_constellations(symbols: dict[str, Array], sent: Array) -> Figure:
    """Equalised symbols, a panel for each name, over the constellation."""
    figure, points = Figure(figsize=(4 * len(symbols), 4.2), layout="constrained"), np.unique(sent)
    panels = figure.subplots(1, len(symbols), sharey=True, squeeze=False)[0]
    for axes, (title, found) in zip(panels, symbols.items(), strict=True):
        axes.plot(found.real.ravel(), found.imag.ravel(), ".", markersize=1.5, alpha=0.4)
        axes.plot(points.real, points.imag, "k+")
        axes.set(title=title, xlabel="in-phase", xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal")
    panels[0].set_ylabel("quadrature")
    return figure
