"""The solver, in each of its forms, beside its plain float64 twin."""

import numpy as np
import pytest

import fastem
from fastem.estimator import runner_of
from fastem.priors.base import Delays
from fastem.priors.path_loss import PathLoss
from fastem.priors.wideband import WidebandPrior
from fastem_kernels.numerics import blocks, layout
from fastem_kernels.numerics.algebra import packed
from fastem_kernels.runtime.slot import CompiledSlot, PythonSlot
from tests import solver_twin, support, twins


def scene(users, snr_db, n_bits=1, k=3, path_loss=None, count=8, **front_end):
    base, noise_var = support.random_prior(24, k, "toeplitz", peaked=2), 10 ** (-snr_db / 10)
    prior = fastem.GaussianMixture(base.weights, base.parts.scaled(1 / base.power), None, path_loss)
    quantizer = fastem.Quantizer.uniform(n_bits, users + noise_var) if n_bits > 1 else None
    receiver = fastem.Receiver(
        np.exp(2j * np.pi * np.random.default_rng(0).random((12, users))), noise_var, quantizer, **front_end
    )
    gains = np.exp(np.random.default_rng(1).normal(*(path_loss or (0, 0)), (count, users, 1)))
    h = np.sqrt(gains) * support.draw(prior, count * users).reshape(count, users, -1)
    return prior, receiver, receiver.observe(h, 2)


FRONT_END = {"response": support.white(3, 24) * (np.arange(24) != 4), "offset": 0.3 * support.white(4, 12, 24)}


@pytest.mark.parametrize("users", [1, 3])
@pytest.mark.parametrize(("snr_db", "n_bits", "front_end"), [(0, 1, {}), (12, 1, {}), (15, 2, {}), (12, 1, FRONT_END)])
def test_inferred_gains_under_a_mixture(users, snr_db, n_bits, front_end):
    prior, receiver, r = scene(users, snr_db, n_bits, path_loss=PathLoss(-0.5, 1.0), **front_end)
    result = fastem.Estimator(prior, receiver, tol=1e-3).solve(r)
    h, err_var, gains = map(np.array, zip(*(solver_twin.solve(prior, x, receiver) for x in r), strict=True))
    assert np.mean(np.mean(abs(result.h - h) ** 2, axis=2) / err_var) < 0.05
    assert abs(np.log(result.gain / gains)).mean() < 0.15
    assert np.mean(result.err_var.mean(axis=2) / err_var) == pytest.approx(1.1, abs=0.25)


@pytest.mark.parametrize(("users", "snr_db", "method"), [(1, 3, "ep"), (3, 0, "map"), (3, 7, "map"), (3, 7, "ep")])
@pytest.mark.parametrize("front_end", [{}, FRONT_END])
def test_known_gains(users, snr_db, method, front_end):
    prior, receiver, r = scene(users, snr_db, **front_end)
    result = fastem.Estimator(prior, receiver, method, tol=1e-3).solve(r)
    h, err_var, _ = map(np.array, zip(*(solver_twin.solve(prior, x, receiver, [1] * users) for x in r), strict=True))
    assert np.mean(np.mean(abs(result.h - h) ** 2, axis=2) / err_var) < 0.03


@pytest.mark.parametrize(("users", "snr_db", "n_bits"), [(1, 0, 1), (2, 3, 2), (1, 15, 1), (2, 12, 1)])
def test_taps_with_gains_of_their_own(users, snr_db, n_bits):
    """The taps are equally strong on average, so that none is taken as white."""
    base, noise_var = support.random_prior(24, 2, "toeplitz", peaked=2), 10 ** (-snr_db / 10)
    spatial = fastem.GaussianMixture(base.weights, base.parts.scaled(1 / base.power))
    prior = WidebandPrior(spatial, Delays(np.full(3, 1 / 3), np.full(3, -1.25), np.full(3, 0.3), 0.2))
    quantizer = fastem.Quantizer.uniform(n_bits, users + noise_var) if n_bits > 1 else None
    receiver = fastem.Receiver(fastem.one_bit_pilots(32, users, 3), noise_var, quantizer, n_taps=3)
    gains = np.exp(np.random.default_rng(1).normal(-1.25, 0.5, (6, users, 3, 1)))
    r = receiver.observe(np.sqrt(gains) * support.draw(spatial, 18 * users).reshape(6, users, 3, -1), 2)
    result = fastem.Estimator(prior, receiver, tol=1e-3).solve(r)
    h, err_var, _ = map(np.array, zip(*(solver_twin.solve(prior, x, receiver, np.ones(users)) for x in r), strict=True))
    assert np.mean(np.mean(abs(result.h.reshape(h.shape) - h) ** 2, axis=2) / err_var) < 0.1
    assert result.err_var.mean() == pytest.approx(err_var.mean(), rel=0.4)


@pytest.mark.parametrize(
    ("users", "snr_db", "options"), [(1, 25, {}), (3, 5, {}), (3, 25, {"path_loss": PathLoss(0, 1)})]
)
def test_the_inverse_behind_h_stays_that_of_its_filter(users, snr_db, options):
    """W̄ at its own shift takes h + e C̄⁻¹h to h, after any number of passes."""
    prior, receiver, r = scene(users, snr_db, **options)
    estimator = fastem.Estimator(prior, receiver, dtype=np.complex128, tol=0, max_iter=15)
    estimator(r[0])
    runner, slot = runner_of(estimator), CompiledSlot(runner_of(estimator).image)
    slot.memory[:], solver = runner.workspace.memory, runner.pipeline.method.solver
    mixture, (h, inverse), again = (
        solver.rows.mixture,
        slot[solver.point].reshape(2, users, -1),
        np.empty(4 * users * 32),
    )
    for row, gain in enumerate(slot[solver.gains.rows]):
        slot.call(mixture, "filter", row, gain, h[row] + slot[mixture.shifts][row] * gain * inverse[row], again)
        assert support.error(again[:64], h[row]) < 1e-8


@pytest.mark.parametrize("snr_db", [0, 8])
def test_map_reports_the_trace_of_its_own_posterior(snr_db):
    """One narrow cluster has soft modes, which the error under white noise misses."""
    simulation, receiver = fastem.simulate_scm(1, 32, seed=0), support.receiver(16, snr_db)
    prior = fastem.GeniePrior(simulation).mixture_of(0)
    r = receiver.observe(support.draw(prior, 60), 1)
    result, basis = fastem.Estimator(prior, receiver).solve(r), twins.real_form(twins.root(prior.covariances()[0]))
    hessians = [basis.T @ twins.derivatives(h, x, receiver)[1] @ basis for h, x in zip(result.h, r, strict=True)]
    traces = [np.trace(basis @ np.linalg.solve(hessian + 2 * np.eye(64), basis.T)) for hessian in hessians]
    assert result.err_var.sum(axis=1).mean() == pytest.approx(np.mean(traces), rel=0.2)


@pytest.mark.parametrize("size", [1, 2, 7])
def test_blocks_invert_and_multiply(size):
    rng, (i, j) = np.random.default_rng(0), np.tril_indices(size)
    roots, diagonal, x = rng.standard_normal((16, size, 2)), rng.uniform(0.1, 2, (size, 16)), rng.random((size, 16))
    matrices, inverse, y = roots @ roots.swapaxes(1, 2), np.empty(packed(size, 0) * 16), np.empty(size * 16)
    blocks.invert(layout.flat(matrices[:, i, j].T, float), diagonal.ravel(), size, 16, np.empty(size * 16), inverse)
    blocks.multiply(inverse, size, 16, x.ravel(), 16, y, 16)
    expected = np.linalg.solve(matrices + diagonal.T[:, None] * np.eye(size), x.T[..., None])
    np.testing.assert_allclose(y.reshape(size, 16), expected[..., 0].T, rtol=1e-9)


@pytest.mark.parametrize(("users", "snr_db", "most"), [(1, 20, 8), (4, 5, 6)])
def test_the_default_stop_is_near_the_fixed_point_and_early(users, snr_db, most):
    prior, test = support.site()
    h = test.h.reshape(-1, users, 32)
    receiver = fastem.Receiver(fastem.one_bit_pilots(16, users), 10 ** (-snr_db / 10))
    r = receiver.observe(h, 1)
    result, converged = fastem.Estimator(prior, receiver).solve(r), fastem.Estimator(prior, receiver, tol=1e-4)(r)
    assert fastem.nmse_db(result.h, h) < fastem.nmse_db(converged, h) + 0.2 and result.n_iter.mean() < most


@pytest.mark.parametrize("method", ["map", "ep"])
def test_a_genie_stays_within_its_workspace(method):
    test, receiver = fastem.simulate_scm(50, 8, seed=0), support.receiver(4)
    estimator, r = fastem.Estimator(fastem.GeniePrior(test), receiver, method), receiver.observe(test.h, 0)
    pipeline, slot, h = runner_of(estimator).pipeline, PythonSlot(real=np.float32), np.empty(16, np.float32)
    source = r[49].astype(np.complex64)
    with np.errstate(all="ignore"):  # uncompiled, every index is checked
        pipeline.read(slot, 49, source.view(np.uint8).ravel(), 0, 64 * 8, 64, 0.5**0.5)
        pipeline.prepare(slot, receiver.noise_var, np.ones(1))
        pipeline.select(slot, pipeline.method.window)
        pipeline.solve(slot, h)
    assert support.error(h.view(np.complex64), estimator(r)[49]) < 0.01
