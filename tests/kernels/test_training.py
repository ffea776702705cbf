import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from fastem.fitting.statistics import ScatterStep, SpectrumStep, inverse_roots
from fastem.fitting.toeplitz import diagonal_tails, linear_ratios
from fastem_kernels.numerics import layout
from tests import support, twins


@pytest.mark.parametrize(
    ("step", "structure"), [(ScatterStep, "full"), (ScatterStep, "toeplitz"), (SpectrumStep, "circulant")]
)
@pytest.mark.parametrize(("n", "k", "count"), [(1, 1, 1), (5, 3, 70), (33, 17, 301)])
def test_statistics_of_a_chunk(step, structure, n, k, count):
    prior = support.random_prior(n, k, structure, peaked=0.5)
    h = support.draw(prior, count)
    scores = np.log(prior.weights / np.pi**n) + [[twins.log_density(x, c) for c in prior.covariances()] for x in h]
    weights, found = softmax(scores, axis=1), step(prior.weights, prior.parts, 0.5, 2)(0, 2 * h)
    spectra = weights.T @ abs(np.fft.fft(h, norm="ortho")) ** 2
    expected = spectra if step is SpectrumStep else np.einsum("tk,tn,tm->knm", weights, h, h.conj())
    assert found.log_likelihood == pytest.approx(logsumexp(scores, axis=1).sum(), rel=1e-5)
    np.testing.assert_allclose(found.counts, weights.sum(axis=0), atol=2e-3)
    np.testing.assert_allclose(found.moments, expected, atol=2e-4 * abs(expected).max())


@pytest.mark.parametrize("n", [1, 2, 9, 40])
def test_the_toeplitz_ratios(n):
    covariances, samples = (support.random_prior(n, 2, structure).covariances() for structure in ("toeplitz", "full"))
    solved = np.linalg.solve(covariances, (q := np.exp(1j * np.pi * np.outer(range(n), range(2 * n)) / n))[None])
    expected = np.sum(solved.conj() * (samples @ solved), axis=1).real / np.sum(q.conj() * solved, axis=1).real
    np.testing.assert_allclose(linear_ratios(covariances[:, :, 0], diagonal_tails(samples)), expected, rtol=1e-8)


@pytest.mark.parametrize("part", [np.real, np.asarray])
@pytest.mark.parametrize("floor", [1, 1e-8])
@pytest.mark.parametrize("n", [1, 2, 15, 16, 17, 48, 70])
def test_inverse_roots(n, floor, part):
    paths = np.random.default_rng(n).normal(size=(3, n, 6)).view(complex)
    matrices = part(paths @ paths.conj().swapaxes(1, 2) + floor * np.eye(n))
    lower = np.linalg.cholesky(matrices)
    expected = np.concatenate([layout.triangle(inverse + 0j, float) for inverse in np.linalg.inv(lower)])
    panels, diagonals = inverse_roots(matrices.__getitem__, 3, n, real=part is np.real, threads=2)
    np.testing.assert_allclose(diagonals, lower.diagonal(axis1=1, axis2=2).real, rtol=1e-5)
    np.testing.assert_allclose(panels, expected, atol=1e-5 * abs(expected).max())
    np.testing.assert_array_equal(panels, inverse_roots(matrices.__getitem__, 3, n, real=part is np.real, threads=1)[0])


def test_an_indefinite_covariance_has_no_root():
    with pytest.raises(np.linalg.LinAlgError, match="component 1"):
        inverse_roots([np.eye(20), np.diag([1.0] * 19 + [-1.0])].__getitem__, 2, 20, real=True)
