"""The tables of the solver's linear part, in each of its forms."""

import numpy as np

from fastem.engine.tables.pilots import interleaved, unit_matrix
from fastem.engine.tables.shared import Fields, Shared, rooms
from fastem_kernels.linear.coupling import Coupled, Coupling
from fastem_kernels.linear.pooled import Pool, Pooled
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import packed, padded
from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.output.sites import Evidence, Sites
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import DoubleScratch, Scratch

ORTHOGONAL = 1e-6  # a coherence that rounding to float32 explains
COUPLED_STEPS = 3  # for pilots that couple the rows: one step leaves so much that the sites would chase it
LINEAR_STEPS = 4  # in a round: Newton steps between two solutions for Σ, which is the costly part
BLOCK_STEPS = 6  # Newton steps on the antennas' blocks, which together cost about as much as a pass and its sites


def sites_table(likelihood: Likelihood) -> Sites:
    """A site for each real sample."""
    samples = 2 * likelihood.adc.n_pilots
    return Sites(
        **rooms(Scratch, samples * likelihood.pilots.width, "precisions", "pulls"),
        **rooms(Scratch, samples * LANES, "means", "scales", "slopes", "curvatures", "edges"),
        likelihood=likelihood,
        length=samples * LANES,
        evidence=Evidence(),
    )


def coupling_table(shared: Shared) -> Coupling:
    """The Gram matrix of the pilots, or only its diagonal."""
    matrix, rows = unit_matrix(shared.receiver), shared.design.n_rows
    gram = matrix.conj().T @ matrix
    energies = gram.diagonal().real.copy()
    common: Fields = {"n_rows": rows, "width": shared.design.width, "energies": energies}
    if (abs(np.triu(gram, 1)) <= ORTHOGONAL * np.sqrt(np.outer(energies, energies))).all():
        return Coupling(**common, orthogonal=True)
    return Coupled(
        **common,
        orthogonal=False,
        planes=layout.planes(gram, np.float64),
        values=interleaved(gram, shared.real),
        inverse=DoubleScratch(2 * rows * padded(rows)),
        separator=Scratch(2 * rows * rows),
    )


def pooled_table(shared: Shared, sites: Sites) -> Pooled:
    """One variance for all samples."""
    design, size, coupling = shared.design, sites.precisions.size, coupling_table(shared)
    return Pooled(
        **rooms(Scratch, size, "signal", "trial", "last"),
        n_rows=design.n_rows,
        width=design.width,
        n_steps=1 if coupling.orthogonal else COUPLED_STEPS,
        sites=sites,
        coupling=coupling,
        size=size,
        pool=Pool(),
    )


def antenna_fields(shared: Shared, sites: Sites, own_marginals: bool = False) -> Fields:
    """The fields of `Antennas`."""
    design, matrix, size = shared.design, unit_matrix(shared.receiver), 2 * shared.design.n_rows
    weights = np.stack([matrix.conj(), 1j * matrix.conj()], axis=1).view(float).reshape(-1, size)  # of each real sample
    i, j = np.tril_indices(size)
    outers, planes = weights[:, i] * weights[:, j], packed(size, 0) * design.width
    covariance = Scratch(planes)
    marginals = Scratch(planes) if own_marginals else covariance
    return {
        **rooms(Scratch, size * design.width, "natural", "product"),
        **rooms(Scratch, sites.length, "signal", "variance"),
        "n_rows": design.n_rows,
        "width": design.width,
        "n_steps": BLOCK_STEPS,
        "sites": sites,
        "spreads": layout.flat(outers * np.where(i == j, 1, 2), shared.real),
        "outers": layout.flat(outers.T, shared.real),
        "hessian": Scratch(planes),
        "covariance": covariance,
        "marginals": marginals,
        "turned": marginals if design.ideal else Scratch(planes),
        "room": Scratch(2 * size * LANES),
        "errors": DoubleScratch(design.n_rows),
    }
