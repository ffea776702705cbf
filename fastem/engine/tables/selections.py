"""The tables of the selections."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # its subpackages load on first use

from fastem.common.checks import Array
from fastem.engine.tables.design import Design
from fastem.engine.tables.shared import Shared
from fastem.engine.tables.structure import factor_all
from fastem.model.laws import observation_covariance
from fastem.priors.covariance import Circulant
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.selection.base import Selection, Single
from fastem_kernels.selection.exact import Exact, ExactCirculant
from fastem_kernels.selection.fast import MIN_SPREAD, Fast
from fastem_kernels.selection.whitening import Whitening

LOG_SPREAD_GRID = np.linspace(np.log(MIN_SPREAD), -np.log(MIN_SPREAD), 41)
MARGIN = 4.0  # the exact score gains D ± √D over the glance. Its tail is heavy: 3 costs up to 0.07 dB


def fast_table(shared: Shared) -> Selection:
    """The glance's spectra and hopeful offsets."""
    design, shape, spreads = shared.design, layout.fft_shape(shared.design.shape), np.exp(LOG_SPREAD_GRID)
    spectra, step = layout.fft_order(shared.covariances.periodograms(shape)), LOG_SPREAD_GRID[1] - LOG_SPREAD_GRID[0]
    exact = factor_all(shared.structure, shared.real, spreads.tolist())
    glanced = np.array([design.n * np.log1p(spectra / v).mean(axis=1) for v in spreads])
    interpolation_error = design.n * step**2 / 32
    offsets = shared.log_weights - exact + MARGIN * np.sqrt(np.maximum(glanced - exact, 0)) + interpolation_error
    panels = layout.rows(spectra.T, float).reshape(spectra.shape[1], -1, LANES).swapaxes(0, 1)
    own = float(shared.structure.stored_shifts[0]) if shared.structure.n_stored else 0.0
    return Fast(
        n_components=design.n_components,
        prior=shared.structure,
        log_weights=shared.log_weights,
        grid=layout.grid_table(design.shape, shape, shared.real),
        spectra=layout.flat(panels, shared.real),
        own_spread=own,
        own_weights=layout.flat(own / (panels + own) if own else [], shared.real),
        offsets=layout.flat(
            np.pad(offsets, [(0, 0), (0, -design.n_components % LANES)], constant_values=-1e37), shared.real
        ),
        grid_start=LOG_SPREAD_GRID[0],
        grid_step=step,
        grid_size=len(spreads),
        periodogram=Scratch(2 * spectra.shape[1]),
        hopes=Scratch(padded(design.n_components)),
    )


def cholesky(matrix: Array) -> Array:
    """The lower factor of C_r|k, which rounding can leave just short of definite at extreme SNR."""
    for lift in (0, 1e-10, 1e-7):
        lower, failed = scipy.linalg.lapack.zpotrf(matrix + lift * np.eye(len(matrix)) if lift else matrix, lower=True)
        if not failed:
            return lower
    raise ValueError("noise_var is so small that the observations' covariance is singular; expected a larger one")


def exact_table(shared: Shared) -> Selection:
    """A whitening triangle for each C_r|k."""
    count, size = shared.design.n_components, shared.design.n * shared.design.n_pilots
    panels, offsets = aligned(count * layout.triangle_size(size), shared.real), shared.log_weights.copy()
    for k in range(count):
        lower = cholesky(observation_covariance(shared.law, shared.covariances.matrix(k), shared.pilots, shared.noise))
        offsets[k] -= 2 * np.log(lower.diagonal().real).sum()
        panels.reshape(count, -1)[k] = layout.triangle(
            scipy.linalg.lapack.ztrtri(lower, lower=True, overwrite_c=True)[0], shared.real
        )
    whitening = Whitening(size=padded(size), stride=count, panels=panels, offsets=offsets)
    return Exact(n_components=count, adc=shared.likelihood.adc, whitening=whitening, vector=Scratch(2 * padded(size)))


def circulant_table(shared: Shared) -> Selection:
    """A P × P whitening triangle for each component and DFT bin."""
    design, pilots, covariances = shared.design, shared.pilots, shared.covariances
    assert isinstance(covariances, Circulant)
    count, pilot = design.n_components, np.arange(design.n_pilots)
    triangles = aligned(count * design.width * len(pilot) * (len(pilot) + 1), shared.real)
    offsets = shared.log_weights.copy()
    for k, spectrum in enumerate(covariances.spectra):
        variances = abs(pilots) ** 2 * spectrum.mean() + shared.noise
        unquantized = np.multiply.outer(np.outer(pilots, pilots.conj()), np.fft.ifft2(spectrum))
        blocks = shared.law.cross(unquantized, variances[:, None, None, None], variances[:, None, None])
        blocks[pilot, pilot, 0, 0] = shared.law.moments(variances)[2]
        lower = np.array([cholesky(block) for block in layout.dft_order(np.fft.fft2(blocks)).transpose(2, 0, 1)])
        offsets[k] -= 2 * np.log(lower[:, pilot, pilot].real).sum()
        entries = np.linalg.inv(lower)[:, *np.tril_indices(len(pilot))].T / np.sqrt(design.n)
        by_vector = layout.planes(entries, shared.real).reshape(2 * len(entries), -1, LANES).swapaxes(0, 1)
        triangles.reshape(count, -1)[k] = by_vector.ravel()
    dft, spectra = layout.dft_table(design.shape, shared.real), Scratch(2 * len(pilot) * design.width)
    return ExactCirculant(
        n_components=count, adc=shared.likelihood.adc, dft=dft, triangles=triangles, offsets=offsets, spectra=spectra
    )


@dataclass(frozen=True)
class SelectionKind:
    """One way to select."""

    table: Callable[[Shared], Selection]
    tied: bool = False  # to the receiver's noise variance
    filters: bool = False  # whether it needs the prior's structure


NONE = SelectionKind(lambda shared: Single(n_components=1))


def selection_kind(design: Design) -> SelectionKind:
    """The selection that a mixture of this design really gets."""
    if design.n_components == 1:
        return NONE
    if design.selection == "fast":
        return SelectionKind(fast_table, filters=True)
    if design.structure is Circulant and design.path != "dense":
        return SelectionKind(circulant_table, tied=True)
    return SelectionKind(exact_table, tied=True)
