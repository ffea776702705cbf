import numpy as np
import pytest
from scipy.special import logsumexp

import fastem
from tests import support, twins

from_covariances = fastem.GaussianMixture.from_covariances


@pytest.mark.parametrize("structure", ["full", "toeplitz", "circulant"])
@pytest.mark.parametrize("shape", [(1, 6), (2, 3)])
def test_covariances_and_score(structure, shape):
    prior = support.random_prior(6, 3, structure, array_shape=shape, peaked=1)
    matrices, h = prior.covariances(), support.draw(prior, 20)
    again = from_covariances(prior.weights, matrices, structure, array_shape=shape)
    np.testing.assert_allclose(again.covariances(), matrices, atol=1e-12)
    scores = np.log(prior.weights / np.pi**6) + [[twins.log_density(x, c) for c in matrices] for x in h]
    assert prior.score(h) == pytest.approx(logsumexp(scores, axis=1).mean())
    np.testing.assert_allclose(
        prior.single_gaussian().covariances()[0], np.tensordot(prior.weights, matrices, 1), atol=1e-12
    )
    matrices[:] = 0
    assert again.covariances().any()


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e7])
@pytest.mark.parametrize(
    ("weights", "matrix", "structure", "message"),
    [
        ([1], [[1, 1j], [1j, 1]], "full", "Hermitian"),
        ([1], [[1, 2], [2, 1]], "full", "positive semi-definite"),
        ([1], [[1, 0], [0, 2]], "toeplitz", "away from toeplitz"),
        ([1], [[1, 0.5j], [-0.5j, 1]], "circulant", "away from circulant"),
        ([1], [[1, 0], [0, np.nan]], "full", "finite"),
        ([1], [[0, 0], [0, 0]], "full", "power"),
        ([1], [1, 1], "full", r"expected \(K, N, N\)"),
        ([1], np.eye(2), "banded", "structure is"),
        ([0.5], np.eye(2), "full", "sum of 1"),
        ([0.5, 0.5], np.eye(2), "full", "one for each"),
    ],
)
def test_bad_covariances(scale, weights, matrix, structure, message):
    with pytest.raises(ValueError, match=message):
        from_covariances(weights, scale * np.array([matrix]), structure)


def assert_imports(model, expected):
    if model.means_.any():
        with pytest.warns(UserWarning, match="folded"):
            prior = fastem.GaussianMixture.from_model(model)
    else:
        prior = fastem.GaussianMixture.from_model(model)
    means = np.einsum("kn,km->knm", model.means_, model.means_.conj())
    np.testing.assert_allclose(prior.covariances(), expected + means, atol=1e-8)
    np.testing.assert_allclose(prior.weights, model.weights_, atol=1e-6)
    return prior


@pytest.mark.filterwarnings("ignore:Initialization did not converge")
@pytest.mark.parametrize("kind", ["full", "diag", "spherical", "toeplitz", "circulant"])
@pytest.mark.parametrize("zero_mean", [True, False])
def test_import_from_cplx_gmm(kind, zero_mean):
    from cplx_gmm import GaussianMixtureCplx

    h, model = (
        fastem.simulate_scm(600, 6, seed=0).h,
        GaussianMixtureCplx(3, kind, zero_mean=zero_mean, max_iter=5, random_state=0),
    )
    with pytest.raises(TypeError, match="fitted"):
        fastem.GaussianMixture.from_model(model)
    model.fit(h)
    dense = (
        model.covariances_ if model.covariances_.ndim == 3 else [np.diag(np.ones(6) * c) for c in model.covariances_]
    )
    prior = assert_imports(model, np.array(dense))
    assert prior.score(h) >= prior.score(h.conj())


@pytest.mark.parametrize("zero_mean", [True, False])
def test_import_from_cplx_mfa(zero_mean):
    from cplx_mfa import ComplexMFA

    model = ComplexMFA(3, 2, zero_mean=zero_mean, max_iter=5, random_state=0, verbose=False)
    model.fit(fastem.simulate_scm(600, 6, seed=0).h)
    assert assert_imports(model, model.covariances_).structure == "factor"
