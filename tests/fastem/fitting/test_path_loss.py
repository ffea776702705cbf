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
        h_hat = fastem.Estimator(prior, receiver, method)(receiver.observe(test, 2))
        assert fastem.nmse_db(h_hat / norms, test / norms) < (-7 if span_db == 30 else -3)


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
