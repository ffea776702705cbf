"""Several rows: each kernel beside its plain float64 twin."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import fastem
from fastem.engine.tables.pilots import pilots_table, unit_matrix
from fastem.estimator import runner_of
from fastem_kernels.numerics import layout
from fastem_kernels.pilots.convolution import Convolution
from fastem_kernels.runtime.slot import CompiledSlot
from tests import support, twins
from tests.kernels.harness import PRECISIONS, slot_for


@PRECISIONS
@pytest.mark.parametrize(
    ("p", "users", "taps", "shifted"),
    [(5, 3, None, 0), (3, 6, None, 0), (7, 1, 3, 0), (64, 1, 64, 0), (139, 3, 17, 0), (128, 4, 16, 0), (128, 3, 16, 1)],
)
def test_pilots_are_their_matrix(real, tolerance, p, users, taps, shifted):
    pilots = fastem.orthogonal_pilots(p, users, taps) if shifted else support.white(0, p, users)
    receiver = fastem.Receiver(pilots, 1.0, n_taps=taps)
    table, matrix = pilots_table(receiver, 16, real), unit_matrix(receiver)
    assert isinstance(table, Convolution) == (p > 10) and (not shifted or table.n_sequences == 1)
    slot, h, y = slot_for(table, real), support.white(1, matrix.shape[1], 16), support.white(2, p, 16)
    block, back = layout.planes(0 * y, real), layout.planes(0 * h, real)
    slot.call(table, "apply", layout.planes(h, real), block)
    slot.call(table, "adjoint", layout.planes(y, real), back)
    assert support.error(block, layout.planes(matrix @ h, float)) < tolerance
    assert support.error(back, layout.planes(matrix.conj().T @ y, float)) < tolerance


def scene(p, users, snr_db=3, n_bits=1, k=1, n=11, structure="full"):
    prior, noise_var = support.random_prior(n, k, structure), 10 ** (-snr_db / 10)
    quantizer = fastem.Quantizer.uniform(n_bits, users + noise_var) if n_bits > 1 else None
    receiver = fastem.Receiver(
        support.white(0, p, users) if p != 8 else fastem.orthogonal_pilots(p, users), noise_var, quantizer
    )
    return prior, receiver, receiver.observe(support.draw(prior, 3 * users).reshape(3, users, n), 1)


def test_the_coupling_inverts():
    prior, receiver, _ = scene(4, 19)
    coupling, matrix = (
        runner_of(fastem.Estimator(prior, receiver)).pipeline.method.solver.cheap.coupling,
        unit_matrix(receiver),
    )
    slot, variances, noises = slot_for(coupling, np.float32), np.linspace(0.01, 3, 19), np.empty(19)
    gram = matrix.conj().T @ matrix
    inverse = np.linalg.inv(7 * gram + np.diag(1 / variances))
    assert slot.call(coupling, "solve", 7.0, variances, noises) == pytest.approx(7 * np.trace(inverse @ gram).real)
    np.testing.assert_allclose(1 / noises, 1 / inverse.diagonal().real - 1 / variances, rtol=1e-7)
    x = support.white(3, 19, 16)
    slot.call(coupling, "separate", layout.planes(x, np.float32), y := layout.planes(0 * x, np.float32))
    assert support.error(y, layout.planes(inverse @ x / inverse.diagonal()[:, None], float)) < 1e-5


@pytest.mark.parametrize(("p", "users", "structure"), [(8, 3, "full"), (6, 2, "factor"), (4, 5, "toeplitz")])
def test_the_pooled_form_is_the_fixed_point_of_message_passing(p, users, structure):
    prior, receiver, r = scene(p, users, -2, n_bits=2, structure=structure)
    result = fastem.Estimator(prior, receiver, tol=1e-4).solve(r)
    h, variance = zip(*(twins.message_passing(prior.covariances()[0], x, receiver) for x in r), strict=True)
    assert support.error(result.h.reshape(3, -1), np.reshape(h, (3, -1))) < 0.03
    assert result.err_var.mean() == pytest.approx(np.mean(variance), rel=0.15)


@pytest.mark.parametrize(("p", "users"), [(8, 3), (6, 2), (4, 5)])
def test_em_is_algorithm_1_with_a_matrix_of_pilots(p, users):
    prior, receiver, r = scene(p, users, k=3)
    result, gain = fastem.Estimator(prior, receiver, "em", dtype=np.complex128).solve(r), np.sqrt(users * prior.power)
    for t, x in enumerate(receiver.quantizer(r.astype(complex))):
        h, n_iter = twins.joint_em(block_diag(*prior.covariances()[result.component[t]]), x, receiver, gain)
        assert support.error(result.h[t].ravel(), h) < 2e-3 and abs(result.n_iter[t] - n_iter) <= 1


def test_em_with_taps_has_one_noise_in_both_steps():
    """The solver moves the common gain, and so the normalised noise. EM must end at the MAP point of those gains."""
    prior = fastem.fit_wideband(fastem.simulate_scm(400, 6, 3, seed=0, n_taps=2).h, 1, max_iter=3, path_loss=False)
    receiver = fastem.Receiver(fastem.one_bit_pilots(16, 1, 2), 0.5, fastem.Quantizer.uniform(3, 8.0), n_taps=2)
    r = receiver.observe(3 * support.draw(prior, 2)[None] / 2**0.5, 1)  # above its gain of 1
    estimator = fastem.Estimator(prior, receiver, "em", tol=1e-7, max_iter=9999, dtype=np.complex128)
    h, runner = estimator(r), runner_of(estimator)
    slot = CompiledSlot(runner.image)
    slot.memory[:] = runner.workspace.memory
    gains = slot.fields["gain"] * slot[runner.pipeline.start.gains.rows]
    signal, deviation = (receiver.matrix @ h[0]).view(float), np.sqrt(receiver.noise_var / 2)
    cells = ((edge - signal) / deviation for edge in twins.cells(r, receiver.quantizer))
    score = twins.truncated(*cells)[0].view(complex) / (2 * deviation)
    expected = gains[:, None] * (receiver.matrix.conj().T @ score) @ prior.covariances()[0].T
    assert slot.fields["gain"] > 1.03 and support.error(h[0], expected) < 1e-3


@pytest.mark.parametrize(("p", "users"), [(8, 3), (4, 5)])
def test_the_linear_baselines(p, users):
    prior, receiver, r = scene(p, users)
    expected = np.sqrt(users * prior.power) * np.linalg.pinv(receiver.pilots) @ r
    assert support.error(fastem.Estimator(prior, receiver, "ls")(r), expected) < 1e-5
    white, gain = fastem.GaussianMixture.from_covariances([1], np.eye(11)[None]), np.linspace(0.5, 2, users)
    signal = (receiver.pilots * gain) @ receiver.pilots.conj().T + receiver.noise_var * np.eye(p)
    scale = signal.diagonal().real ** -0.5
    parts = np.arcsin(np.clip((signal * np.outer(scale, scale)).view(float), -1, 1)).view(complex) * 2 / np.pi
    cross = gain[:, None] * receiver.pilots.conj().T * scale * np.sqrt(2 / np.pi)
    result = fastem.Estimator(white, receiver, "blmmse").solve(r, gain=gain)
    assert support.error(result.h, cross @ np.linalg.solve(parts, r)) < 1e-4
    np.testing.assert_allclose(
        result.err_var[0, :, 0], gain - (cross @ np.linalg.solve(parts, cross.conj().T)).diagonal().real, rtol=1e-4
    )
