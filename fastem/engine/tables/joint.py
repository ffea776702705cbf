"""The tables of the methods for several rows."""

from typing import Any

import numpy as np

from fastem.engine.tables.design import Design
from fastem.engine.tables.likelihood import unit_response
from fastem.engine.tables.pilots import interleaved, pilot_norm, unit_matrix
from fastem.engine.tables.shared import Shared
from fastem.priors.mixture import mixture_of
from fastem.priors.path_loss import UNKNOWN
from fastem_kernels.joint.coupling import Coupled, Coupling
from fastem_kernels.joint.gains import RowGains
from fastem_kernels.joint.rows import Rows
from fastem_kernels.joint.sites import Sites
from fastem_kernels.method.base import Method
from fastem_kernels.method.joint import Joint
from fastem_kernels.method.joint_baselines import JointBlmmse, JointEm, JointLeastSquares
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.selection.base import Selection

Fields = dict[str, Any]  # those of every `Method`
ORTHOGONAL = 1e-6  # a coherence that rounding to float32 explains
FAINT = 0.5
SCOUTING = {"tol": 1e-2, "max_iter": 60}


def rooms(kind: type[Scratch], size: int, *names: str) -> Fields:
    """Scratch areas of one size."""
    return {name: kind(size) for name in names}


def kept(design: Design) -> int:
    """The most components of a row. A tap's second one gains too little for "map" to pay for it."""
    return min(8 if design.method == "ep" else 3 if design.n_taps == 1 else 1, design.n_components)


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


def concentration(shared: Shared) -> float:
    """tr C² / N for the taps' mean covariance: 1 if it is white, and N for one direction. A faint tap gains as much."""
    if shared.design.n_taps == 1:
        return 1.0
    covariance = mixture_of(shared.prior).single_gaussian().covariances()[0] / shared.prior.power
    return float(np.sum(abs(covariance) ** 2)) / shared.design.n


def rows_table(shared: Shared, selection: Selection) -> Rows:
    """Each row's gain and components."""
    design, prior = shared.design, shared.prior
    rows, keep = design.n_rows, kept(design)
    gains = RowGains(
        **(prior.path_loss or UNKNOWN)._asdict(),
        **rooms(DoubleScratch, rows, "rows", "moves", "components"),
        likelihood=shared.likelihood,
        n_users=design.n_users,
        n_taps=design.n_taps,
        tap_centres=np.array(prior.delays.centres),
        tap_variances=np.array(prior.delays.variances),
        profile=np.array(prior.delays.profile),
        users=DoubleScratch(design.n_users),
    )
    return Rows(
        **rooms(DoubleScratch, rows, "noises", "shifts", "freedoms", "signals", "counts", "vague"),
        **rooms(DoubleScratch, rows * keep, "chosen", "weights"),
        prior=shared.structure,
        selection=selection,
        gains=gains,
        width=design.width,
        keep=keep,
        window=8.0 if design.method == "ep" else 4.0,
        faint=FAINT / concentration(shared),
        adaptive=prior.adapts,
        states=Scratch(rows * keep * shared.structure.state_size),
        scores=DoubleScratch(selection.n_components),
        single=Scratch(2 * design.width),
        variance=Scratch(3 * design.width),
    )


def joint_table(shared: Shared, selection: Selection, fields: Fields) -> Joint:
    """Message passing among all rows.

    It assumes noise well below the quantizer's own error, but never none. With many signs for each row their errors
    are far from independent, and τ would fall too fast.
    """
    design, powers = shared.design, abs(unit_response(shared.receiver, shared.design.n)[0]) ** 2
    samples, size = 2 * design.n_pilots * design.width, 2 * design.n_rows * design.width
    n_levels = len(shared.receiver.quantizer.levels)
    sites = Sites(
        **rooms(Scratch, samples, "signal", "trial", "last", "score", "curvature"),
        likelihood=shared.likelihood,
        powers=layout.rows(powers / powers.sum(), shared.real),
        size=samples,
        signal_flops=design.passes.signal,
    )
    return Joint(
        **fields,
        **rooms(Scratch, 2 * size, "point", "direction", "step"),
        **rooms(Scratch, size, "gradient", "separated"),
        **rooms(DoubleScratch, design.n_rows, "variances", "noises"),
        sites=sites,
        coupling=coupling_table(shared),
        rows=rows_table(shared, selection),
        floor=min(design.n_pilots / design.n_rows, 20) / 2000 if design.one_bit else 0.1 / n_levels**2,
        fading=shared.prior.fading(),
        products=DoubleScratch(6),
    )


def _linear(shared: Shared, selection: Selection, fields: Fields) -> Fields:
    """The fields of least squares. Signs are brought to the prior's amplitude, as in the paper's start."""
    inverse = interleaved(np.linalg.pinv(unit_matrix(shared.receiver), 1e-4), shared.real)
    scout, scale = joint_table(shared, selection, fields | SCOUTING), 0.5**0.5 / pilot_norm(shared.receiver)
    return fields | {"joint": scout, "inverse": inverse, "start_scale": scale}


def joint_ls_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
    """S†r."""
    return JointLeastSquares(**_linear(shared, selection, fields))


def joint_em_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
    """Algorithm 1 with A = S ⊗ I."""
    size = 2 * shared.design.n_rows * shared.design.width
    return JointEm(**_linear(shared, selection, fields), **rooms(Scratch, size, "reference", "target", "product"))


def joint_blmmse_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
    """With the Bussgang gains B and the distortion's covariance D, diagonalise SᴴB D⁻¹B S = V diag(μ) Vᴴ."""
    design, adc = shared.design, shared.likelihood.adc
    amplitudes = np.sqrt(np.tile(shared.prior.delays.profile, design.n_users))
    matrix = unit_matrix(shared.receiver) * amplitudes
    signal = matrix @ matrix.conj().T
    variances = signal.diagonal().real + shared.noise
    (_, gains, powers), covariance = (
        shared.law.moments(variances),
        shared.law.cross(signal, variances[:, None], variances),
    )
    np.fill_diagonal(covariance, powers * (1 + 1e-9))
    seen = gains[:, None] * matrix
    whitened = np.linalg.solve(covariance - seen @ seen.conj().T, seen).conj().T
    values, vectors = np.linalg.eigh(whitened @ seen)
    values, mixing = np.maximum(values, 1e-9), amplitudes[:, None] * vectors
    # The base class takes the samples of several bits to normalised units, but these gains are those of the levels.
    inverse = vectors.conj().T @ whitened / values[:, None] * (shared.unit / adc.level if adc.level else 1.0)
    own: Fields = {"inverse": interleaved(inverse, shared.real), "start_scale": 1.0}
    return JointBlmmse(
        **_linear(shared, selection, fields) | own,
        prior=shared.structure,
        shifts=1 / values,
        mixing=interleaved(mixing, shared.real),
        shares=(abs(mixing) ** 2).ravel(),
        filtered=Scratch(2 * design.n_rows * design.width),
    )
