"""A picture of what a mixture has learned."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fastem.common.checks import Array

OVERSAMPLING, RANGE_DB = 4, 30


def _spectra(prior: Any) -> Array:
    """Each component's power over the sine of the angle, (K, angles), along the rows of the array."""
    rows, columns = prior.array_shape
    sines = np.linspace(-1, 1, OVERSAMPLING * columns, endpoint=False)
    steering = np.exp(1j * np.pi * np.outer(np.arange(columns), sines))
    matrices = (prior.parts.matrix(k).reshape(rows, columns, rows, columns) for k in range(prior.n_components))
    return np.array([np.sum(steering.conj() * (np.einsum("rarb->ab", m) @ steering), axis=0).real for m in matrices])


def draw_prior(prior: Any) -> Figure:
    """The components in the order of their strongest angle, their weights, and the taps' mean power."""
    figure, spectra = Figure(figsize=(9 + 3 * bool(prior.n_taps), 4.5), layout="constrained"), _spectra(prior)
    order, count = np.argsort(spectra.argmax(axis=1), kind="stable"), prior.n_components
    widths = [4, 1.2, 2][: 2 + bool(prior.n_taps)]
    angles, weights, *taps = figure.subplots(1, len(widths), width_ratios=widths)
    decibels = 10 * np.log10(np.maximum(spectra[order] / spectra.max(), 1e-12))
    extent = (-1, 1, -0.5, count - 0.5)
    image = angles.imshow(
        decibels, vmin=-RANGE_DB, vmax=0, aspect="auto", origin="lower", extent=extent, interpolation="none"
    )
    angles.set(xlabel="sine of the angle, at half a wavelength's spacing", ylabel="component, by its strongest angle")
    angles.locator_params(axis="y", integer=True, min_n_ticks=1)
    figure.colorbar(image, ax=angles, label="power (dB)")
    weights.barh(np.arange(count), prior.weights[order])
    weights.set(xlabel="weight", ylim=extent[2:], yticks=[])
    for axes in taps:
        axes.plot(10 * np.log10(np.maximum(prior.delays.profile, 1e-6)), "o-")
        axes.set(xlabel="tap", ylabel="share of the power (dB)")
        axes.grid(alpha=0.3)
    return figure
