"""Several users behind one quantizer."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastem
from fastem.audit.counting import count_flops
from fastem.estimator import runner_of
from tests import support

PRIOR, TEST = support.site()
H, PILOTS = TEST.h.reshape(-1, 4, 32), fastem.orthogonal_pilots(16, 4)
WHITE = fastem.GaussianMixture.from_covariances([1], np.eye(32)[None])


def nmse(prior, receiver, method="map", h=H, **call):
    return fastem.nmse_db(fastem.Estimator(prior, receiver, method)(receiver.observe(h, 1), **call), h)


SETS = {"orthogonal": PILOTS, "too few": np.exp(2j * np.pi * np.random.default_rng(0).random((3, 4)))}


@pytest.mark.parametrize("pilots", SETS)
@pytest.mark.parametrize("snr_db", [-20, -5, 5, 20, 60])
def test_the_mixture_beats_bussgang_at_every_snr_and_knows_its_error(pilots, snr_db):
    """It has 16 components of about a sixth of the rank, so above the noise it must gain over 2 dB."""
    receiver = fastem.Receiver(SETS[pilots], 10 ** (-snr_db / 10))
    r, bussgang = receiver.observe(H, 1), nmse(PRIOR.single_gaussian(), receiver, "blmmse")
    for method in ("map", "ep"):
        result = fastem.Estimator(PRIOR, receiver, method).solve(r)
        assert fastem.nmse_db(result.h, H) < bussgang - 2 * (snr_db > -10) + 0.1
        assert result.converged.mean() > 0.9
        if pilots == "orthogonal" and snr_db <= 5:  # users of like pilots can be mistaken for each other, unnoticed
            assert abs(10 * np.log10(np.mean(abs(result.h - H) ** 2) / result.err_var.mean())) < 2.5


@pytest.mark.parametrize("snr_db", [0, 5])
def test_err_var_knows_that_repeated_pilots_add_little(snr_db):
    prior, h = fastem.GaussianMixture.from_covariances([1], np.eye(16)[None]), support.white(0, 60, 8, 16)
    receiver = fastem.Receiver(fastem.orthogonal_pilots(128, 8), 10 ** (-snr_db / 10))
    result = fastem.Estimator(prior, receiver).solve(receiver.observe(h, 1))
    assert abs(10 * np.log10(np.mean(abs(result.h - h) ** 2) / result.err_var.mean())) < 3


def test_gains_are_given_or_inferred_and_a_silent_user_stays_silent():
    gain, receiver = np.array([10, 1, 0.1, 1e-9]), fastem.Receiver(PILOTS, 1.0)
    h = H * np.sqrt(gain)[:, None]
    r, estimator = receiver.observe(h, 1), fastem.Estimator(PRIOR, receiver)
    given_, found = estimator.solve(r, gain=gain), estimator.solve(r, gain="auto")
    np.testing.assert_allclose(given_.gain, np.broadcast_to(gain, (100, 4)))
    assert all(fastem.nmse_db(found.h[:, u], h[:, u]) < fastem.nmse_db(given_.h[:, u], h[:, u]) + 1.5 for u in range(3))
    assert np.mean(abs(found.h[:, 3]) ** 2) < 0.03 and abs(given_.h[:, 3]).max() < 1e-6
    errors = np.log(np.median(found.gain, axis=0) / gain)
    assert abs(errors[:2]).max() < 0.4 and -1.3 < errors[2] < 0  # a gain that is half hidden is weighed down


def test_a_single_column_is_the_vector():
    vector = support.receiver(5)
    column, r = vector.replace(pilots=vector.pilots[:, None]), vector.observe(TEST.h[:9], 0)
    result = fastem.Estimator(PRIOR, column).solve(r)
    assert result.h.shape == (9, 1, 32) and result.gain.shape == result.component.shape == (9, 1)
    np.testing.assert_array_equal(result.h[:, 0], fastem.Estimator(PRIOR, vector)(r))


def test_the_front_end_helps_and_the_genie_bounds():
    plain, response = fastem.Receiver(PILOTS, 0.1), np.exp(1j * np.arange(32)) * (np.arange(32) != 5)
    base = nmse(PRIOR, plain)
    assert nmse(PRIOR, plain.replace(quantizer=fastem.Quantizer.uniform(3, 4.1))) < base - 4
    assert nmse(PRIOR, plain.replace(offset=support.white(0, 16, 32))) < base
    assert nmse(PRIOR, plain.replace(response=response)) < base + 1 and nmse(fastem.GeniePrior(TEST), plain) < base
    assert nmse(PRIOR, plain.replace(response=response, offset=0.3 * response), "em") < base + 4


@pytest.mark.parametrize("name", ["vae", "planar genie"])
def test_priors_with_a_covariance_for_each_row(name):
    test = fastem.simulate_scm(40, array_shape=(2, 4), seed=0)
    prior = support.stored("vae") if name == "vae" else fastem.GeniePrior(test)
    h = fastem.simulate_scm(40, prior.n_antennas, seed=0).h if name == "vae" else test.h
    assert nmse(prior, fastem.Receiver(PILOTS[:, :2], 1.0), h=h.reshape(20, 2, -1) * prior.power**0.5) < -6


@st.composite
def scenes(draw):
    structure, users = draw(st.sampled_from(["full", "toeplitz", "circulant", "factor"])), draw(st.integers(2, 5))
    prior = support.random_prior(draw(st.integers(1, 21)), draw(st.integers(1, 4)), structure)
    receiver = fastem.Receiver(support.white(1, draw(st.integers(2, 7)), users), 10 ** draw(st.floats(-0.5, 1)))
    path = draw(st.sampled_from(["auto", support.OWN_PATHS[structure]]))
    return prior, receiver, receiver.observe(support.draw(prior, 3 * users).reshape(3, users, -1), 1), path


@pytest.mark.parametrize("method", ["map", "em", "ls"])
@given(scene=scenes(), exponent=st.integers(-20, 20))
def test_invariants(method, scene, exponent):
    (prior, receiver, r, path), scale = scene, 2.0**exponent
    estimator, gain = fastem.Estimator(prior, receiver, method, path=path), np.linspace(0.5, 2, receiver.n_users)
    runner_of(estimator).workspace.memory[:] = 255
    result, alone = estimator.solve(r, gain=gain), estimator.solve(r[1], gain=gain)
    np.testing.assert_array_equal(estimator(fastem.pack_bits(r), gain=gain), result.h)
    for name in ("h", "err_var", "component", "gain", "flops"):
        np.testing.assert_array_equal(getattr(alone, name), getattr(result, name)[1])
    swapped = fastem.Estimator(prior, receiver.replace(pilots=receiver.pilots[:, ::-1]), method, path=path)
    np.testing.assert_allclose(swapped(r, gain=gain[::-1])[:, ::-1], result.h, atol=0.02)
    np.testing.assert_allclose(estimator(1j * r, gain=gain), 1j * result.h, atol=0.02)
    if method != "ls":
        found = estimator(r, noise_var=receiver.noise_var * scale**2, gain=gain * scale**2)
        np.testing.assert_allclose(found / scale, result.h, atol=1e-4)


@pytest.mark.parametrize(("method", "gain"), [("map", 1.0), ("map", -1e300), ("em", 1.0)])
def test_the_tally_is_what_the_vectors_count(method, gain):
    prior, receiver = support.random_prior(10, 4, "toeplitz"), fastem.Receiver(support.white(0, 3, 2), 0.5)
    estimator, r = fastem.Estimator(prior, receiver, method, max_iter=5), receiver.observe(support.draw(prior, 2), 0)
    count = count_flops(estimator, r, gain=gain)
    assert count.tallied == count.selection + count.solver


def test_the_native_entry_takes_a_gain_for_each_user():
    receiver, gain = fastem.Receiver(PILOTS, 1.0), np.array([1.0, 2, 3, 4])
    estimator, r, h = fastem.Estimator(PRIOR, receiver), receiver.observe(H[0], 0), np.empty((4, 32), np.complex64)
    native = estimator.native()
    workspace = native.workspace()
    for given_, pointer in ((gain, gain.ctypes.data), (None, None)):
        arguments = native.context, r.ctypes.data, 0, 1.0, pointer, h.ctypes.data, None, workspace.ctypes.data
        assert native.gains_function(*arguments) == 1 and (h == estimator(r, gain=given_)).all()
    assert native.jit(r, 1.0, gain, h, workspace) == 1 and (h == estimator(r, gain=gain)).all()


def test_refusals_name_the_users_or_the_alternative():
    for pilots, message in (
        (PILOTS * [1, 0, 1, 1], r"users \[1\]"),
        (np.c_[PILOTS, 2j * PILOTS[:, 1]], "users 1 and 4"),
    ):
        with pytest.raises(ValueError, match=message):
            fastem.Receiver(pilots, 1.0)
    receiver = fastem.Receiver(PILOTS, 1.0)
    for options, message in ((["gamp"], "'map'"), (["map", "exact"], "'fast'"), (["blmmse"], "single_gaussian")):
        with pytest.raises(ValueError, match=message):
            fastem.Estimator(PRIOR, receiver, *options)
    with pytest.raises(ValueError, match="gain has shape"):
        fastem.Estimator(PRIOR, receiver)(receiver.observe(H, 0), gain=np.ones(3))


@pytest.mark.parametrize("n_taps", [None, 3])
def test_the_sum_rate_has_the_closed_form_of_zero_forcing(n_taps):
    """With true white channels and a fine quantizer, each user's gain is the root of a Gamma(N − U + 1) variable."""
    receiver = fastem.Receiver(PILOTS, 2.0, fastem.Quantizer.uniform(8, 6.0), n_taps=n_taps)
    h = support.white(0, 1500, *receiver.row_shape, 12) / np.sqrt(n_taps or 1)
    signal = (math.gamma(9.5) / math.gamma(9)) ** 2
    assert fastem.sum_rate(h, h, receiver) == pytest.approx(4 * np.log2(1 + signal / (9 - signal + 2.0)), rel=0.01)


def test_a_sweep_groups_users_and_rates_them(tmp_path):
    result = fastem.sweep(TEST, PRIOR, ["map", "ls"], 0, 16, n_users=4, progress=False)
    ours, baseline = result
    assert ours["n_users"] == 4 and baseline["sum_rate"] < ours["sum_rate"] < ours["sum_rate_true"]
    assert fastem.sweep(H, PRIOR, snr_db=0, pilots=fastem.one_bit_pilots(16, 4)).column("nmse_db")[0] == pytest.approx(
        ours["nmse_db"], abs=0.2
    )
    result.plot(tmp_path / "both.png", y=["nmse_db", "sum_rate"])
    assert "sum rate" in str(result)


def test_confused_users_do_not_collapse_without_noise():
    receiver = fastem.Receiver(SETS["too few"], 1e-4)
    noisy, found = (fastem.Estimator(PRIOR, rx)(rx.observe(H, 1)) for rx in (receiver.replace(noise_var=0.3), receiver))
    assert np.median(abs(found)) > 0.8 * np.median(abs(noisy)) and fastem.nmse_db(found, H) < fastem.nmse_db(noisy, H)


def test_least_squares_has_the_channels_power():
    receiver, h = support.uplink_receiver(4, 10, 16), support.white(0, 200, 4, 16)
    found = fastem.Estimator(support.random_prior(16), receiver, "ls")(receiver.observe(h, 1))
    assert 0.9 * 2 / np.pi < np.mean(abs(found) ** 2) < 1  # Bussgang's share of the power
