import numpy as np
import pytest

import fastem
from tests import support


def nmse(prior, receiver, h, method="map", **options):
    return fastem.nmse_db(fastem.Estimator(prior, receiver, method, **options)(receiver.observe(h, 1)), h)


@pytest.mark.parametrize(
    ("n", "k", "clusters", "structure"), [(32, 16, 1, "toeplitz"), (21, 8, 3, "full"), (4, 1, 3, "circulant")]
)
@pytest.mark.parametrize(
    "pilots",
    [fastem.spiral_pilots(16), fastem.spiral_pilots(3), np.ones(4), support.white(0, 7)],
    ids=["16", "3", "ones", "random"],
)
def test_map_and_ep_keep_up_with_em_at_any_snr(n, k, clusters, structure, pilots):
    prior, test = support.site(n, k, clusters, structure)
    for snr_db in (-20, -5, 5, 15, 25, 40, 60):
        receiver = fastem.Receiver(pilots, 10 ** (-snr_db / 10))
        em, map_, ep = (nmse(prior, receiver, test.h, method) for method in ("em", "map", "ep"))
        assert max(map_, ep) < em + 0.3, snr_db


@pytest.mark.parametrize("n_bits", [2, 4, 8])
@pytest.mark.parametrize("p", [1, 8])
def test_nor_with_more_bits(n_bits, p):
    prior, test = support.site()
    for snr_db in (-20, 0, 20, 40, 60):
        em, map_, ep = (
            nmse(prior, support.receiver(p, snr_db, n_bits), test.h, method) for method in ("em", "map", "ep")
        )
        assert max(map_, ep) < em + 0.3, snr_db


def test_the_methods_and_priors_rank_as_theory_says():
    (prior, test), receiver = support.site(), support.receiver(16, 12)
    genie, single = fastem.GeniePrior(test), prior.single_gaussian()
    ranking = [
        (genie, "ep"),
        (prior, "ep"),
        (prior, "map"),
        (prior, "em"),
        (prior, "blmmse"),
        (single, "blmmse"),
        (single, "ls"),
    ]
    values = [nmse(p, receiver, test.h, method) for p, method in ranking]
    assert values == sorted(values)
    assert nmse(single, receiver, test.h, "gamp") < nmse(single, receiver, test.h, "em") - 1


@pytest.mark.parametrize("method", ["em", "map", "ep", "blmmse", "gamp"])
@pytest.mark.parametrize("selection", ["fast", "exact"])
def test_each_bit_helps(method, selection):
    prior, test = support.site()
    values = [
        nmse(prior, support.receiver(4, 10, n_bits), test.h, method, selection=selection) for n_bits in (1, 2, 3, 8)
    ]
    assert (np.diff(values) < -0.3).all()


@pytest.mark.parametrize(("method", "bound"), [("ep", 0.5), ("map", 1), ("em", 3), ("blmmse", 1), ("ls", 0.5)])
@pytest.mark.parametrize("snr_db", [-10, 0, 10])
def test_err_var_tracks_the_measured_error(method, bound, snr_db):
    prior, receiver = support.site()[0], support.receiver(16, snr_db)
    h = support.draw(prior, 1000)
    result = fastem.Estimator(prior, receiver, method).solve(receiver.observe(h, 1))
    assert abs(10 * np.log10(result.err_var.mean() / np.mean(abs(result.h - h) ** 2))) < bound


@pytest.mark.parametrize("method", ["em", "map", "ep", "gamp"])
@pytest.mark.parametrize(("path", "n_bits"), [("dense", 1), ("fft", 1), ("dense", 3)])
def test_noise_and_gain_for_each_observation_match_an_estimator_built_for_them(method, path, n_bits):
    (prior, test), usual = support.site(), support.receiver(8, 0, n_bits)
    levels, estimator = (
        [(1.0, 0.03), (0.2, 0.15), (1e-3, 1e-3), (30.0, 1.0), (1.0, 1e3)],
        fastem.Estimator(prior, usual, method, path=path),
    )
    noise_var, gain = np.array(levels).T[:, :, None]
    h = np.sqrt(gain[..., None]) * test.h[:200]
    r = usual.observe(h, 1, noise_var=noise_var)
    found = estimator(r, noise_var=noise_var, gain=gain)
    for i, (noise, power) in enumerate(levels):
        built = fastem.Estimator(
            support.scaled(prior, power), fastem.Receiver(usual.pilots, noise, usual.quantizer), method, path=path
        )
        margin = 0.2 if power > 100 else 0.1  # nearly every sample is clipped, and the solver's path matters
        assert fastem.nmse_db(found[i], h[i]) == pytest.approx(fastem.nmse_db(built(r[i]), h[i]), abs=margin)
        np.testing.assert_array_equal(estimator(r[i, 0], noise_var=noise, gain=power), found[i, 0])


@pytest.mark.parametrize(("method", "selection"), [("em", "exact"), ("blmmse", "fast")])
def test_tables_that_are_tied_to_the_noise_are_rebuilt(method, selection):
    prior, receiver = support.random_prior(7), support.receiver(3)
    r, estimator = (
        receiver.observe(support.draw(prior, 20), 0),
        fastem.Estimator(prior, receiver, method, selection, threads=1),
    )
    built = fastem.Estimator(support.scaled(prior, 2.0), fastem.Receiver(receiver.pilots, 0.1), method, selection)
    found = estimator(r, noise_var=np.tile([1.0, 0.1], 10), gain=np.tile([1.0, 2.0], 10))
    np.testing.assert_allclose(found[1::2], built(r[1::2]), atol=1e-5)
    np.testing.assert_allclose(found[::2], estimator(r[::2]), atol=1e-5)
    np.testing.assert_allclose(estimator(r[1], noise_var=0.1, gain=2.0), found[1], atol=1e-5)
    with pytest.raises(ValueError, match=r"20 different values.*selection='fast'"):
        estimator(r, noise_var=np.linspace(1, 2, 20))


@pytest.mark.parametrize("method", ["em", "map", "ep", "blmmse"])
@pytest.mark.parametrize("shape", [(1, 13), (3, 4)])
def test_the_genie_is_each_observations_own_gaussian(method, shape):
    test, receiver = fastem.simulate_scm(5, n_clusters=2, seed=0, array_shape=shape), support.receiver(4, 5)
    genie, r = fastem.GeniePrior(test), receiver.observe(test.h, 1)
    expected = [fastem.Estimator(genie.mixture_of(t), receiver, method, path="dense")(r[t]) for t in range(5)]
    assert support.error(fastem.Estimator(genie, receiver, method)(r), expected) < (0.05 if method == "ep" else 0.02)
    with pytest.raises(ValueError, match="r holds 4 observations; expected 5"):
        fastem.Estimator(genie, receiver, method)(r[:4])


@pytest.mark.parametrize("structure", ["toeplitz", "circulant"])
@pytest.mark.parametrize("shape", [(1, 101), (1, 128), (4, 4), (3, 7)])
@pytest.mark.parametrize("snr_db", [0, 60])
def test_fft_and_dense_paths_agree(structure, shape, snr_db):
    prior, receiver = (
        support.random_prior(shape[0] * shape[1], 3, structure, array_shape=shape),
        support.receiver(4, snr_db),
    )
    r = receiver.observe(support.draw(prior, 8), 1)
    for method, selection, bound in (("em", "exact", 2e-3), ("em", "fast", 2e-3), ("map", "fast", 0.03)):
        dense, fft = (fastem.Estimator(prior, receiver, method, selection, path=path) for path in ("dense", "fft"))
        errors = list(map(support.error, fft(r), dense(r)))
        # Without noise, the estimate's own error is about 0.3, and rounding can end "map" elsewhere within it.
        worst = 0.25 if (method, snr_db) == ("map", 60) else bound
        assert (dense.path, fft.path) == ("dense", "fft") and np.median(errors) < bound and max(errors) < worst


@pytest.mark.parametrize("method", ["em", "map", "ep", "gamp", "blmmse"])
@pytest.mark.parametrize("noise_var", [1e-30, 1e-6, 1e6, 1e30])
@pytest.mark.parametrize(("path", "n_bits"), [("dense", 1), ("fft", 1), ("dense", 2)])
def test_singular_priors_and_extreme_noise_stay_bounded(method, noise_var, path, n_bits):
    ray = np.exp(0.3j * np.arange(9))
    covariances = np.array([np.outer(ray, ray.conj()), np.zeros((9, 9)), np.eye(9)], np.complex64)
    prior = fastem.GaussianMixture.from_covariances([0.7, 0.3, 0], covariances, "toeplitz")
    receiver = fastem.Receiver([1, 0, 1j], noise_var, fastem.Quantizer.uniform(n_bits))
    r = receiver.observe(np.r_[support.white(0, 10, 1) * ray, support.white(1, 10, 9)], 0)
    result = fastem.Estimator(prior, receiver, method, path=path).solve(r)
    assert abs(result.h).max() < 10 and np.isfinite(result.err_var).all()


@pytest.mark.parametrize(
    ("pilots", "snr_db"), [(np.ones(16), 10), (np.ones(16), 20), (fastem.spiral_pilots(48), 60)], ids=["10", "20", "60"]
)
def test_no_estimate_runs_away_under_covariances_of_rank_one(pilots, snr_db):
    h = fastem.simulate_scm(7000, 64, 1, 0.05, seed=3).h
    prior, h, receiver = (
        fastem.fit_gmm(h[1000:], 32, max_iter=8),
        h[:1000],
        fastem.Receiver(pilots, 10 ** (-snr_db / 10)),
    )
    errors = np.mean(abs(fastem.Estimator(prior, receiver)(receiver.observe(h, 1)) - h) ** 2, axis=1)
    assert errors.max() < np.mean(abs(h) ** 2, axis=1).max()  # the worst error of zeros
