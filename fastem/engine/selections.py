"""The selections: for each, its table and its cost."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from fastem import layout
from fastem.checks import Array
from fastem.engine.budget import Budget, path_cost
from fastem.engine.design import Design
from fastem.engine.parts import Parts, factor_all
from fastem.model.laws import observation_covariance
from fastem.priors.covariance import Circulant
from fastem_kernels import flops
from fastem_kernels.linear import padded
from fastem_kernels.runtime.memory import aligned
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection, Single
from fastem_kernels.selection.exact import Exact, ExactCirculant
from fastem_kernels.selection.fast import MIN_SPREAD, Fast
from fastem_kernels.whitening import Whitening

SELECTIONS = ("fast", "exact")
LOG_SPREAD_GRID = np.linspace(np.log(MIN_SPREAD), -np.log(MIN_SPREAD), 41)
MARGIN = 10.0  # the exact score gains D ± √D over the glance; its tail is heavy


def fast_table(parts: Parts) -> Selection:
    """The glance's spectra and hopeful offsets."""
    design, shape, spreads = parts.design, layout.fft_shape(parts.design.shape), np.exp(LOG_SPREAD_GRID)
    spectra, step = layout.fft_order(parts.covariances.periodograms(shape)), LOG_SPREAD_GRID[1] - LOG_SPREAD_GRID[0]
    exact = factor_all(parts.structure, parts.real, spreads.tolist())
    glanced = np.array([design.n * np.log1p(spectra / v).mean(axis=1) for v in spreads])
    interpolation_error = design.n * step**2 / 32
    offsets = parts.log_weights - exact + MARGIN * np.sqrt(np.maximum(glanced - exact, 0)) + interpolation_error
    return Fast(
        n_components=design.n_components,
        prior=parts.structure,
        log_weights=parts.log_weights,
        grid=layout.grid_table(design.shape, shape, parts.real),
        spectra=layout.flat(spectra, parts.real),
        offsets=offsets.ravel(),
        grid_start=LOG_SPREAD_GRID[0],
        grid_step=step,
        grid_size=len(spreads),
        periodogram=Scratch(2 * spectra.shape[1]),
        hopes=DoubleScratch(design.n_components),
    )


def fast_cost(design: Design, n_candidates: int) -> Budget:
    """One glance at all components, and an exact score for each candidate."""
    size, count, path = int(np.prod(layout.fft_shape(design.shape))), design.n_components, path_cost(design)
    return Budget(
        flops=flops.fft(size) + 5 * size + LANES + count * (3 * size + LANES) + n_candidates * path.score,
        held=(count + 2) * size * design.real.itemsize + 8 * count * (len(LOG_SPREAD_GRID) + 1),
        scratch=2 * size * design.real.itemsize + 8 * count,
        setup=count * len(LOG_SPREAD_GRID) * path.factor,
    )


def cholesky(matrix: Array) -> Array:
    """The lower factor of C_r|k, which rounding can leave just short of definite at extreme SNR."""
    for lift in (0, 1e-10, 1e-7):
        lower, failed = lapack.zpotrf(matrix + lift * np.eye(len(matrix)) if lift else matrix, lower=True)
        if not failed:
            return lower
    raise ValueError("noise_var is so small that the observations' covariance is singular; expected a larger one")


def exact_table(parts: Parts) -> Selection:
    """A whitening triangle for each C_r|k."""
    count, size = parts.design.n_components, parts.design.n * parts.design.n_pilots
    panels, offsets = aligned(count * layout.triangle_size(size), parts.real), parts.log_weights.copy()
    for k in range(count):
        lower = cholesky(observation_covariance(parts.law, parts.covariances.matrix(k), parts.pilots, parts.noise))
        offsets[k] -= 2 * np.log(lower.diagonal().real).sum()
        panels.reshape(count, -1)[k] = layout.triangle(
            lapack.ztrtri(lower, lower=True, overwrite_c=True)[0], parts.real
        )
    whitening = Whitening(size=padded(size), stride=count, panels=panels, offsets=offsets)
    return Exact(n_components=count, adc=parts.likelihood.adc, whitening=whitening, vector=Scratch(2 * padded(size)))


def exact_cost(design: Design, n_candidates: int) -> Budget:
    """K N² P²."""
    size, count, item = design.n * design.n_pilots, design.n_components, design.real.itemsize
    return Budget(
        flops=count * flops.whitening(padded(size)),
        held=count * (layout.triangle_size(size) * item + 8),
        scratch=2 * padded(size) * item,
        setup=count * 8 * size**3 // 3,
        transient=4 * 16 * size**2,
    )


def circulant_table(parts: Parts) -> Selection:
    """A P × P whitening triangle for each component and DFT bin."""
    design, pilots, covariances = parts.design, parts.pilots, parts.covariances
    assert isinstance(covariances, Circulant)
    count, pilot = design.n_components, np.arange(design.n_pilots)
    triangles = aligned(count * design.width * len(pilot) * (len(pilot) + 1), parts.real)
    offsets = parts.log_weights.copy()
    for k, spectrum in enumerate(covariances.spectra):
        variances = abs(pilots) ** 2 * spectrum.mean() + parts.noise
        unquantized = np.multiply.outer(np.outer(pilots, pilots.conj()), np.fft.ifft2(spectrum))
        blocks = parts.law.cross(unquantized, variances[:, None, None, None], variances[:, None, None])
        blocks[pilot, pilot, 0, 0] = parts.law.moments(variances)[2]
        lower = np.array([cholesky(block) for block in layout.dft_order(np.fft.fft2(blocks)).transpose(2, 0, 1)])
        offsets[k] -= 2 * np.log(lower[:, pilot, pilot].real).sum()
        entries = np.linalg.inv(lower)[:, *np.tril_indices(len(pilot))].T / np.sqrt(design.n)
        by_vector = layout.planes(entries, parts.real).reshape(2 * len(entries), -1, LANES).swapaxes(0, 1)
        triangles.reshape(count, -1)[k] = by_vector.ravel()
    dft, spectra = layout.dft_table(design.shape, parts.real), Scratch(2 * len(pilot) * design.width)
    return ExactCirculant(
        n_components=count, adc=parts.likelihood.adc, dft=dft, triangles=triangles, offsets=offsets, spectra=spectra
    )


def circulant_cost(design: Design, n_candidates: int) -> Budget:
    """K N P²."""
    p, count, item = design.n_pilots, design.n_components, design.real.itemsize
    return Budget(
        flops=p * layout.dft_flops(design.shape) + count * (4 * design.width * p * (p + 2) + LANES),
        held=(count * design.width * p * (p + 1) + layout.dft_reals(design.shape)) * item + 8 * count,
        scratch=2 * p * design.width * item,
        setup=count * design.n * 12 * p**3,
        transient=7 * 16 * design.n * p**2,
    )


@dataclass(frozen=True)
class SelectionKind:
    """One way to select."""

    table: Callable[[Parts], Selection]
    cost: Callable[[Design, int], Budget]
    tied: bool = False  # to the receiver's noise variance
    filters: bool = False  # whether it needs the prior's structure


NONE = SelectionKind(lambda parts: Single(n_components=1), lambda design, n_candidates: Budget())


def selection_kind(design: Design) -> SelectionKind:
    """The selection that a mixture of this design really gets."""
    if design.n_components == 1:
        return NONE
    if design.selection == "fast":
        return SelectionKind(fast_table, fast_cost, filters=True)
    if design.structure is Circulant and design.path != "dense":
        return SelectionKind(circulant_table, circulant_cost, tied=True)
    return SelectionKind(exact_table, exact_cost, tied=True)
