import numpy as np
import pytest
from scipy.special import log_ndtr, softmax

import fastem
from fastem.engine.calls.statistics import statistics_of
from fastem.engine.tables.statistic import typical_shifts
from fastem_kernels.method import gamp
from fastem_kernels.selection.fast import scoring_spread
from tests import support, twins

DTYPES = pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 1e-3), (np.complex128, 1e-9)])
PATHS = [("full", "auto"), ("toeplitz", "dense"), ("toeplitz", "fft"), ("circulant", "fft"), ("factor", "low-rank")]


def scene(structure="full", n=19, k=3, p=5, snr_db=3, n_bits=1, count=4):
    prior, receiver = support.random_prior(n, k, structure), support.receiver(p, snr_db, n_bits)
    return prior, receiver, receiver.observe(support.draw(prior, count), 1)


@DTYPES
@pytest.mark.parametrize(("structure", "path"), PATHS)
@pytest.mark.parametrize("snr_db", [-10, 8, 30])
def test_em_with_exact_selection_is_algorithm_1(dtype, tolerance, structure, path, snr_db):
    prior, receiver, r = scene(structure, snr_db=snr_db)
    estimator = fastem.Estimator(prior, receiver, "em", "exact", dtype=dtype, path=path)
    result, found = estimator.solve(r), estimator.responsibilities(r)
    for t, exact in enumerate(receiver.quantizer(r.astype(complex))):
        expected = twins.responsibilities(prior, exact, receiver)
        np.testing.assert_allclose(found[t], expected, atol=10 * tolerance)
        h, n_iter = twins.em(prior.covariances()[expected.argmax()], exact, receiver, np.sqrt(prior.power))
        slip = abs(result.n_iter[t] - n_iter)  # float32 may cross the threshold one step apart
        assert result.component[t] == expected.argmax() and result.converged[t] and slip <= (dtype == np.complex64)
        assert support.error(result.h[t], h) < tolerance + 1e-3 * slip


@pytest.mark.parametrize("n_bits", [2, 5])
def test_em_with_more_bits(n_bits):
    prior, receiver, r = scene(n_bits=n_bits)
    result = fastem.Estimator(prior, receiver, "em").solve(r)
    expected = [twins.em(prior.covariances()[k], x, receiver, 1)[0] for k, x in zip(result.component, r, strict=True)]
    assert support.error(result.h, expected) < 2e-4


@pytest.mark.parametrize("structure", ["full", "factor"])
@pytest.mark.parametrize(("snr_db", "n_bits"), [(-10, 1), (-3, 1), (-3, 2)])
def test_ep_reaches_its_fixed_point(structure, snr_db, n_bits):
    prior, receiver, r = scene(structure, k=1, snr_db=snr_db, n_bits=n_bits, count=2)
    result = fastem.Estimator(prior, receiver, "ep", tol=1e-4).solve(r)
    h, variance = zip(*(twins.ep(prior.covariances()[0], x, receiver) for x in r), strict=True)
    assert support.error(result.h, h) < 0.01 and support.error(result.err_var, variance) < 0.15


@pytest.mark.parametrize("snr_db", [-5, 5])
def test_ep_agrees_with_importance_sampling_over_a_mixture(snr_db):
    prior, receiver, r = scene(n=3, k=4, p=3, snr_db=snr_db, count=6)
    result, draws = fastem.Estimator(prior, receiver, "ep", tol=1e-3).solve(r), support.draw(prior, 300_000, 5)
    signal = (draws[:, None] * receiver.pilots[:, None]).view(float).reshape(len(draws), -1) / np.sqrt(
        receiver.noise_var / 2
    )
    plus, minus = log_ndtr(signal), log_ndtr(-signal)
    for t, positive in enumerate(r.view(np.float32).reshape(len(r), -1) > 0):
        weights = softmax(plus @ positive + minus @ ~positive)
        mean = weights @ draws
        variance = weights @ abs(draws - mean) ** 2
        assert np.sum(abs(result.h[t] - mean) ** 2) < 0.047 * variance.sum()  # which costs 0.2 dB
        assert result.err_var[t].sum() == pytest.approx(variance.sum(), rel=0.3)


@DTYPES
def test_blmmse(dtype, tolerance):
    prior, receiver, r = scene()
    expected = [twins.blmmse(prior, x, receiver) for x in receiver.quantizer(r.astype(complex))]
    assert support.error(fastem.Estimator(prior, receiver, "blmmse", "exact", dtype=dtype)(r), expected) < max(
        tolerance, 1e-6
    )


def test_least_squares():
    prior, receiver, r = scene()
    expected = np.sqrt(prior.power) * r.reshape(len(r), -1) @ np.linalg.pinv(twins.sensing(receiver, 19)).T
    assert support.error(fastem.Estimator(prior, receiver, "ls")(r), expected) < 1e-6


@pytest.mark.parametrize("n", [16, 21])
def test_gamp(n):
    prior, receiver = fastem.GaussianMixture.from_covariances([1], np.eye(n)[None]), support.receiver(4, 2)
    r, spread = (
        receiver.observe(fastem.simulate_scm(3, n, seed=0).h, 1),
        typical_shifts(receiver, 1.0, np.float32)[0],
    )
    expected = [twins.gamp(x, receiver, 12, gamp.DAMPING, gamp.DOUBT * spread) for x in r]
    assert support.error(fastem.Estimator(prior, receiver, "gamp", tol=0, max_iter=12)(r), expected) < 1e-3


@pytest.mark.parametrize(("structure", "path"), PATHS)
def test_fast_responsibilities_score_the_statistic_under_white_noise(structure, path):
    prior, receiver, r = scene(structure, snr_db=-3)
    z, _ = statistics_of(r, receiver, prior.power, None)
    noise = scoring_spread(*typical_shifts(receiver, prior.power, np.float32)) * np.eye(19)
    scores = [[twins.log_density(x, c / prior.power + noise) for c in prior.covariances()] for x in z]
    found = fastem.Estimator(prior, receiver, path=path).responsibilities(r)
    np.testing.assert_allclose(found, softmax(np.log(prior.weights) + scores, axis=1), atol=5e-3)


@pytest.mark.parametrize("snr_db", [-10, 5, 25])
@pytest.mark.parametrize("kind", ["site", "unstructured"])
def test_the_glance_rarely_skips_the_best_component(snr_db, kind):
    prior = support.site()[0] if kind == "site" else support.random_prior(32, 16)
    receiver = support.receiver(8, snr_db)
    estimator, r = fastem.Estimator(prior, receiver, "em", max_iter=1), receiver.observe(support.draw(prior, 2000), 1)
    assert np.mean(estimator.solve(r).component == estimator.responsibilities(r).argmax(axis=1)) > 0.99


@pytest.mark.parametrize("response", [None, np.exp(0.2 * support.white(0, 32))])
def test_the_full_posterior_is_ep_under_a_prior_of_low_rank(response):
    prior = fastem.GeniePrior(fastem.simulate_scm(1, 32, seed=0)).mixture_of(0)
    receiver = support.receiver(16, 7).replace(response=response)
    r = receiver.observe(support.draw(prior, 4), 1)
    result = fastem.Estimator(prior, receiver, "ep", tol=1e-4).solve(r)
    h, variance = map(np.array, zip(*(twins.ep(prior.covariances()[0], x, receiver) for x in r), strict=True))
    assert np.sum(abs(result.h - h) ** 2) < 0.02 * variance.sum()
    assert result.err_var.sum() == pytest.approx(variance.sum(), rel=0.25)
