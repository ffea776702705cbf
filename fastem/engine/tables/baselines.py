"""The tables of the baselines for several rows."""

import numpy as np

from fastem.engine.tables.linear import coupling_table
from fastem.engine.tables.pilots import interleaved, pilot_norm, unit_matrix
from fastem.engine.tables.shared import Fields, Shared, rooms
from fastem.engine.tables.solver import solver_table
from fastem_kernels.method.base import Method
from fastem_kernels.method.rows import RowsBlmmse, RowsEm, RowsLeastSquares
from fastem_kernels.runtime.table import Scratch
from fastem_kernels.selection.base import Selection


def _linear(shared: Shared, selection: Selection, fields: Fields) -> Fields:
    """The fields of least squares. Signs are brought to the prior's amplitude, as in the paper's start."""
    inverse = interleaved(np.linalg.pinv(unit_matrix(shared.receiver), 1e-4), shared.real)
    receiver = shared.receiver
    solver, scale = solver_table(shared, selection, -1.0), (receiver.n_users / 2) ** 0.5 / pilot_norm(receiver)
    return fields | {"solver": solver, "inverse": inverse, "start_scale": scale}


def rows_ls_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
    """S†r."""
    return RowsLeastSquares(**_linear(shared, selection, fields))


def rows_em_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
    """Algorithm 1 with A = S ⊗ I."""
    size = 2 * shared.design.n_rows * shared.design.width
    return RowsEm(
        coupling=coupling_table(shared),
        **_linear(shared, selection, fields),
        **rooms(Scratch, size, "reference", "target", "product"),
    )


def rows_blmmse_table(shared: Shared, selection: Selection, fields: Fields) -> Method:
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
    return RowsBlmmse(
        **_linear(shared, selection, fields) | own,
        prior=shared.structure,
        shifts=1 / values,
        mixing=interleaved(mixing, shared.real),
        shares=(abs(mixing) ** 2).ravel(),
        filtered=Scratch(2 * design.n_rows * design.width),
    )
