import dask.array
import numpy as np
import pytest

import fastem
from fastem.fitting.diagnosis import diagnose
from tests import support


def lossy(count, n=16, span_db=40, seed=0):
    decibels = np.random.default_rng(seed).uniform(-span_db / 2, span_db / 2, (count, 1))
    return 1e-5 * 10 ** (decibels / 20) * fastem.simulate_scm(count, n, seed=seed).h


@pytest.mark.parametrize("span_db", [30, 60])
def test_path_loss_is_learned_saved_and_used(tmp_path, span_db):
    h, test = lossy(4000, span_db=span_db), lossy(500, span_db=span_db, seed=1)
    fastem.fit_gmm(h, 8, "toeplitz", max_iter=15).save(tmp_path / "prior.npz")
    prior, decibels = fastem.load_prior(tmp_path / "prior.npz"), 10 * np.log10(np.mean(abs(h) ** 2, axis=1))
    assert prior.power == pytest.approx(np.mean(abs(h) ** 2), rel=0.05)
    assert prior.path_loss_db == pytest.approx((decibels.mean() - 10 * np.log10(prior.power), decibels.std()), abs=0.3)
    assert prior.single_gaussian().path_loss_db == prior.path_loss_db
    receiver, norms = fastem.Receiver(fastem.spiral_pilots(16), 1e-10), np.linalg.norm(test, axis=1, keepdims=True)
    for method in ("map", "ep", "em"):
        estimator, r = fastem.Estimator(prior, receiver, method), receiver.observe(test, 2)
        found, told = estimator(r), estimator(r, gain=norms[:, 0] ** 2 / 16 / prior.power)
        assert fastem.nmse_db(found / norms, test / norms) < fastem.nmse_db(told / norms, test / norms) + 3


@pytest.mark.parametrize(("n", "spread"), [(1, 2), (8, 0), (64, 0.1), (32, 2)])
@pytest.mark.parametrize("count", [20, 3000])
def test_fading_is_not_path_loss(n, spread, count):
    assert fastem.fit_gmm(fastem.simulate_scm(count, n, 1, spread, 0).h, 1, max_iter=1).path_loss_db is None


@pytest.mark.parametrize("h", [lossy(1500), lossy(1500, span_db=0)], ids=["path loss", "one power"])
def test_blocked_users_are_left_out(h):
    blocked = np.r_[np.zeros((700, 16)), h]
    for data in (blocked, dask.array.from_array(blocked, (500, 16))):
        with pytest.warns(UserWarning, match="700 of 2200 channels are all zero"):
            prior = fastem.fit_gmm(data, 1)
        assert support.error(prior.covariances(), fastem.fit_gmm(h, 1).covariances()) < 1e-3


def test_a_dead_or_mismatched_antenna_is_named_for_a_stationary_structure():
    h, rng = lossy(4000, 32), np.random.default_rng(0)
    assert diagnose(h, "toeplitz", (1, 32)) == diagnose(h * (np.arange(32) != 5), "full", (1, 32)) == []
    assert "[5] look dead" in diagnose(h * (np.arange(32) != 5), "toeplitz", (1, 32))[0]
    assert "--structure full" in diagnose(h * np.exp(0.2j * rng.standard_normal(32)), "toeplitz", (1, 32))[0]


def line_of_sight(count, deviation_db, seed):
    rng = np.random.default_rng(seed)
    h = np.exp(1j * (rng.uniform(-2.5, 2.5, (count, 1)) * np.arange(24) + rng.uniform(0, 7, (count, 1))))
    return 1e-4 * (h + 0.2 * support.white(rng, count, 24)) * 10 ** (rng.normal(0, deviation_db, (count, 1)) / 20)


@pytest.mark.parametrize("deviation_db", [4, 5, 6])
def test_shadowing_is_noticed_where_one_fading_path_would_vary_as_much(deviation_db):
    prior = fastem.fit_gmm(line_of_sight(2000, deviation_db, 0), 1, max_iter=1)
    assert prior.path_loss_db[1] == pytest.approx(deviation_db, abs=0.3)


@pytest.mark.parametrize("fit", [fastem.fit_gmm, fastem.fit_mfa, fastem.fit_wideband])
def test_the_caller_overrules(fit):
    level, shadowed = (h[:, None] if fit is fastem.fit_wideband else h for h in (lossy(300, span_db=0), lossy(300)))
    assert fit(level, 1, max_iter=1, path_loss=True).path_loss_db and not fit(shadowed, 1, path_loss=False).path_loss_db
    with pytest.raises(ValueError, match="path_loss is 'yes'; expected 'auto', True or False"):
        fit(level, 1, path_loss="yes")


@pytest.mark.parametrize(
    ("users", "snr_db", "expected"), [(1, 10, -14.0), (1, 30, -7.4), (4, 10, -10.9), (4, 30, -9.4)]
)
def test_a_shadowed_site_keeps_its_length_and_knows_its_error(users, snr_db, expected):
    prior, h = fastem.fit_gmm(line_of_sight(2000, 5, 0), 16, "toeplitz", max_iter=15), line_of_sight(400, 5, 1)
    pilots = fastem.spiral_pilots(16)[:, None] * np.fft.fft(np.eye(16))[:, :users]
    receiver, h = fastem.Receiver(pilots, 1e-8 * 10 ** (-snr_db / 10)), h.reshape(-1, users, 24)
    result, power = fastem.Estimator(prior, receiver).solve(receiver.observe(h, 2)), np.mean(abs(h) ** 2, axis=2)
    error, claimed = (10 * np.log10(np.mean(x.mean(axis=2) / power)) for x in (abs(result.h - h) ** 2, result.err_var))
    assert error == pytest.approx(expected, abs=0.4) and abs(error - claimed) < 2.5
