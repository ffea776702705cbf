"""Wideband channels."""

from functools import cache

import dask.array
import numpy as np
import pytest

import fastem
from fastem.audit.counting import count_flops
from tests import support

TRAINING, TEST = (fastem.simulate_scm(t, 16, 4, seed=t, n_taps=8).h for t in (1500, 60))


@cache
def prior():
    return fastem.fit_wideband(TRAINING, 8, "toeplitz", max_iter=15)


def nmse(estimator, h, **call):
    return fastem.nmse_db(estimator(estimator.receiver.observe(h, 1), **call), h)


@pytest.mark.parametrize("snr_db", [-15, 0, 20, 60])
@pytest.mark.parametrize("pilots", [fastem.orthogonal_pilots(64, 1, 8)[:, 0], support.white(0, 75, 2)], ids=len)
def test_it_is_never_worse_than_bussgang(snr_db, pilots):
    receiver = fastem.Receiver(pilots, 10 ** (-snr_db / 10), n_taps=8)
    h = TEST.reshape(-1, *receiver.row_shape, 16)
    bar = nmse(fastem.Estimator(prior().single_gaussian(), receiver, "blmmse"), h)
    assert nmse(fastem.Estimator(prior(), receiver), h) < bar - 0.3 < -1


def test_the_fit_learns_the_profile_and_path_loss_and_survives_a_file(tmp_path):
    np.testing.assert_allclose(
        prior().delay_profile, np.mean(abs(TRAINING) ** 2, axis=(0, 2)) / prior().power, atol=1e-3
    )
    assert prior().path_loss_db is None and prior().power == pytest.approx(1, abs=0.06)
    spread = 1e-5 * 10 ** np.random.default_rng(0).uniform(-0.6, 0.6, (1500, 1, 1))
    lossy = fastem.fit_wideband(dask.array.from_array(TRAINING * spread, 500), 8, "toeplitz", max_iter=10)
    lossy.save(tmp_path / "p.npz")
    receiver, h = fastem.Receiver(fastem.orthogonal_pilots(64, 1, 8)[:, 0], 1e-10, n_taps=8), TEST * spread[:60]
    loaded, r = fastem.load_prior(tmp_path / "p.npz"), receiver.observe(h, 1)
    result = fastem.Estimator(loaded, receiver).solve(r)
    assert (
        loaded.n_taps == 8 and loaded.path_loss_db[1] > 6 and (result.h == fastem.Estimator(lossy, receiver)(r)).all()
    )
    assert fastem.nmse_db(result.h / spread[:60], TEST) < -7 and result.component.shape == (60, 8)
    assert np.median(abs(np.log(result.gain * loaded.power / np.mean(abs(h) ** 2, axis=2).sum(axis=1)))) < 0.3


def test_the_tally_covers_the_convolution():
    receiver = fastem.Receiver(support.white(0, 70, 4), 1.0, n_taps=8)
    count = count_flops(fastem.Estimator(prior(), receiver, max_iter=2), receiver.observe(TEST[:4], 0))
    assert count.tallied == count.selection + count.solver


def test_sizes_that_disagree():
    chirp = fastem.orthogonal_pilots(16, 1)[:, 0]
    for pilots, n_taps, message in (
        (chirp, 17, "at most the number of pilots"),
        (np.c_[chirp, np.roll(chirp, 3)], 8, "users 0 and 1"),
        (np.ones(16), 8, "taps 0 and 1"),
    ):
        with pytest.raises(ValueError, match=message):
            fastem.Receiver(pilots, 1.0, n_taps=n_taps)
    for other, n_taps, message in (
        (prior(), 4, "n_taps=8"),
        (prior(), None, "n_taps=8"),
        (support.random_prior(16), 8, "fit_wideband"),
    ):
        with pytest.raises(ValueError, match=message):
            fastem.Estimator(other, fastem.Receiver(chirp, 1.0, n_taps=n_taps))


@pytest.mark.parametrize("grid", [{}, {"centred": True, "n_early": 2}, {"used": np.r_[1:26, -25:0], "n_early": 1}])
def test_taps_subcarriers_and_pilots_agree(grid):
    response = fastem.to_subcarriers(TEST, 64, **grid)
    taps, left_out = fastem.to_taps(response, 8, n_subcarriers=64, return_left_out=True, **grid)
    assert support.error(taps.reshape(60, -1), TEST.reshape(60, -1)) < 1e-6 and left_out < 1e-9
    symbols = support.white(0, response.shape[1])
    receiver = fastem.Receiver(fastem.pilots_from_grid(symbols, n_subcarriers=64, **grid), 1.0, n_taps=8)
    seen = np.fft.fft(receiver.matrix @ TEST, axis=1, norm="ortho")
    seen = np.fft.fftshift(seen, axes=1) if grid.get("centred") else seen[:, grid.get("used", slice(None))]
    np.testing.assert_allclose(seen, symbols[:, None] * response, atol=1e-9)


def test_the_convention_and_what_is_left_out():
    response = fastem.to_subcarriers(TEST, 32)
    np.testing.assert_allclose(response, np.fft.fft(TEST, 32, axis=1), atol=1e-12)
    lost = np.sum(abs(TEST[:, 2:]) ** 2) / np.sum(abs(TEST) ** 2)
    assert fastem.to_taps(response, 2, return_left_out=True)[1] == pytest.approx(lost)
    with pytest.warns(UserWarning, match="n_early=5"):
        fastem.to_taps(fastem.to_subcarriers(TEST, 32, n_early=5), 8)
    assert (fastem.subcarrier_err_var(np.ones((3, 8, 2)), 32) == np.full((3, 32, 2), 8)).all()


def test_tensors_are_taken_for_arrays():
    torch = pytest.importorskip("torch")
    pilots, h = torch.tensor(fastem.orthogonal_pilots(32, 2, 8)), torch.tensor(TEST[:2], requires_grad=True)
    receiver = fastem.Receiver(pilots, torch.tensor(0.5), n_taps=8)
    r, out = torch.tensor(receiver.observe(h, 0)), torch.zeros(2, 8, 16, dtype=torch.complex64)
    estimator = fastem.Estimator(prior(), receiver)
    estimator(r, out, noise_var=torch.tensor(0.5), gain=torch.ones(2))
    assert (out.numpy() == estimator(r.numpy())).all() and fastem.nmse_db(
        fastem.to_subcarriers(out, 16), fastem.to_subcarriers(h, 16)
    ) < -3


@pytest.mark.parametrize("snr_db", [-10, -5])
def test_faint_taps_from_one_direction_keep_their_array_gain(snr_db):
    profile = np.array([0.02, 0.88, 0.04, 0.02, 0.02, 0.02])
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random((300, 6, 1)))
    taps = np.sqrt(profile)[:, None] * phases * np.exp(0.7j * np.arange(32)) + 0.01 * support.white(0, 300, 6, 32)
    site = fastem.fit_wideband(taps[100:], 2)
    receiver = fastem.Receiver(fastem.orthogonal_pilots(64, 1, 6)[:, 0], 10 ** (-snr_db / 10), n_taps=6)
    bar = nmse(fastem.Estimator(site.single_gaussian(), receiver, "blmmse"), taps[:100])
    assert nmse(fastem.Estimator(site, receiver), taps[:100]) < bar + 0.1


@pytest.mark.parametrize("snr_db", [-10, 0])
def test_inferred_gains_lose_little_for_weak_users(snr_db):
    shadowing = 10 ** (np.random.default_rng(0).normal(0, 5, (len(TRAINING), 1, 1)) / 20)
    shadowed, h = fastem.fit_wideband(TRAINING * shadowing, 8, "toeplitz", max_iter=15), TEST * shadowing[: len(TEST)]
    receiver = fastem.Receiver(fastem.one_bit_pilots(128, 1, 8)[:, 0], 10 ** (-snr_db / 10), n_taps=8)
    estimator, r, energies = fastem.Estimator(shadowed, receiver), receiver.observe(h, 1), np.sum(abs(h) ** 2, (1, 2))
    inferred, known = (
        10 * np.log10(np.mean(np.sum(abs(estimator(r, gain=gain) - h) ** 2, (1, 2)) / energies))
        for gain in ("auto", energies / 16 / shadowed.power)
    )
    assert inferred < known + 0.6


def test_the_baseline_takes_a_gain_with_one_tap():
    h = fastem.simulate_scm(300, 4, seed=0, n_taps=1).h
    receiver = fastem.Receiver(fastem.orthogonal_pilots(8, 1)[:, 0], 0.3, n_taps=1)
    estimator, r = fastem.Estimator(fastem.fit_wideband(h, 1), receiver, "blmmse"), receiver.observe(h[:3], 1)
    assert support.error(estimator(r, gain=4.0, noise_var=1.2), 2 * estimator(r)) < 1e-3
