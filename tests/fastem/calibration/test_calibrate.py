import json
import re

import numpy as np
import pytest

import fastem
from tests import support

PRIOR, H = support.site()[0], fastem.simulate_scm(800, 32, seed=3).h
OFFSET = 0.3 * support.white(0, 32)


def capture(receiver, h=H):
    r = receiver.replace(response=1.0 * (np.arange(32) != 9)).observe(h, 1)
    r[..., 0] = r[0, 0, 0]
    return r


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("snr_db", "n_bits", "p"), [(-5, 1, 16), (12, 1, 16), (3, 1, 4), (15, 3, 8)])
def test_noise_offsets_and_dead_antennas_are_found(snr_db, n_bits, p):
    true = support.receiver(p, snr_db, n_bits).replace(offset=OFFSET)
    r = capture(true)
    found = fastem.calibrate(fastem.pack_bits(r) if p == 4 else r, PRIOR, true.pilots, true.quantizer)
    live = found.response != 0
    assert np.flatnonzero(~live).tolist() == [0, 9] and abs(10 * np.log10(found.noise_var / true.noise_var)) < 0.7
    assert fastem.nmse_db(found.offset[live], OFFSET[live]) < -14
    assert fastem.Estimator(PRIOR, found).diagnose(r) == []


def test_an_ideal_receiver_is_found_ideal_in_any_units():
    prior, receiver = support.scaled(PRIOR, 1e-12), fastem.Receiver(fastem.spiral_pilots(8), 1e-12)
    found = fastem.calibrate(receiver.observe(1e-6 * H, 1), prior, receiver.pilots)
    assert (
        not found.offset.any() and (found.response == 1).all() and found.noise_var / 1e-12 == pytest.approx(1, abs=0.1)
    )


def test_it_says_what_the_capture_cannot_tell():
    def calibrate(p, snr_db, count, **options):
        receiver = support.receiver(p, snr_db)
        return fastem.calibrate(receiver.observe(H[:count], 1), PRIOR, receiver.pilots, **options)

    with pytest.raises(ValueError, match="5 observations"):
        calibrate(8, 0, 5)
    with pytest.raises(ValueError, match=r"1 pilot.*noise_var="):
        calibrate(1, 0, 800)
    with pytest.warns(UserWarning, match="hold only noise"):
        assert calibrate(1, 0, 800, noise_var=1.0).noise_var == 1
    with pytest.warns(UserWarning, match="too few signs"):
        calibrate(8, 50, 800)
    with pytest.warns(UserWarning, match="observations"):
        calibrate(2, -10, 20)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise_var": 0.1}, r"SNR is about \+10 dB"),
        ({"noise_var": 10}, "SNR is about -10 dB"),
        ({"offset": OFFSET}, r"DC offset of about 0\.[23]"),
        ({"response": np.arange(32) % 20 * 1.0 > 0}, r"\[0, 20\] hold only noise"),
        ({"offset": 50 * (np.arange(32) == 4)}, r"\[4\] are stuck"),
        ({"pilots": fastem.spiral_pilots(16).conj()}, "pilots"),
    ],
)
def test_contradictions_are_named(change, message):
    receiver = support.receiver(16, 0)
    estimator = fastem.Estimator(PRIOR, receiver)
    actual = receiver.replace(**{name: 1.0 * value for name, value in change.items()})
    (finding,) = estimator.diagnose(actual.observe(H, 1))
    assert re.search(message, finding)


@pytest.mark.parametrize("snr_db", [-20, -5, 10, 25, 60])
@pytest.mark.parametrize(("p", "n_bits", "count"), [(1, 1, 800), (4, 1, 60), (16, 1, 800), (4, 3, 300)])
def test_a_true_receiver_is_not_contradicted(snr_db, p, n_bits, count):
    receiver = support.receiver(p, snr_db, n_bits)
    assert fastem.Estimator(PRIOR, receiver).diagnose(receiver.observe(H[:count], 1)) == []


def test_a_receiver_file_round_trips_and_is_checked(tmp_path):
    receiver, path = support.receiver(3, 1, 2).replace(offset=support.white(0, 3, 5)), tmp_path / "receiver.json"
    receiver.save(path)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        path.with_name(encoding).write_text(path.read_text(), encoding)
        loaded = fastem.load_receiver(path.with_name(encoding))
        assert (loaded.noise_var, loaded.quantizer, loaded.response) == (receiver.noise_var, receiver.quantizer, None)
        assert (loaded.offset == receiver.offset).all() and (loaded.pilots == receiver.pilots).all()
    entries = json.loads(path.read_text())
    for change, message in (
        ({"format_version": 2}, "upgrade"),
        ({"noise_var": -1}, "noise_var"),
        ({"ofset": 1}, "ofset"),
    ):
        path.write_text(json.dumps(entries | change))
        with pytest.raises(ValueError, match=message):
            fastem.load_receiver(path)


@pytest.mark.parametrize(("n_pilots", "count"), [(256, 32), (2048, 100)])
def test_long_blocks(n_pilots, count):
    prior = fastem.GaussianMixture.from_covariances([1.0], np.eye(16)[None])
    receiver = fastem.Receiver(fastem.orthogonal_pilots(n_pilots, 1)[:, 0], 0.5)
    r = receiver.observe(support.white(0, count, 16), 1)
    assert abs(10 * np.log10(fastem.calibrate(r, prior, receiver.pilots).noise_var / 0.5)) < 0.8
    assert fastem.Estimator(prior, receiver).diagnose(r) == []


@pytest.mark.parametrize("size", [0, 1])
def test_a_channels_mean_is_no_offset(size):
    h = 0.7 * H + 0.7 * np.exp(0.4j * np.arange(32))
    true = support.receiver(16).replace(offset=size * OFFSET)
    found = fastem.calibrate(true.observe(h, 1), fastem.fit_gmm(h, 2, max_iter=3), true.pilots)
    assert np.mean(abs(found.offset - true.offset) ** 2) <= size * 0.003 and found.noise_var == pytest.approx(
        1, abs=0.12
    )


def test_glitches_a_constant_capture_and_a_threshold_are_named():
    true = support.receiver(16, 10).replace(offset=2 * OFFSET)
    r = true.observe(H, 1)
    assert "wrong sign" in fastem.Estimator(PRIOR, true.replace(offset=-true.offset)).diagnose(r)[0]
    r[[5, 300], 2, 7] = np.nan, 0
    with pytest.warns(UserWarning, match=r"antennas \[7\] hold other values"):
        assert fastem.calibrate(r, PRIOR, true.pilots).response.all()
    for value in (0, 1 + 1j):
        assert "constant" in fastem.Estimator(PRIOR, true).diagnose(np.full_like(r, value))[0]
        with pytest.raises(ValueError, match="constant"):
            fastem.calibrate(np.full_like(r, value), PRIOR, true.pilots)


def test_antennas_that_do_not_fit_are_named():
    receiver = support.uplink_receiver(2, 5, 16)
    r, estimator = receiver.observe(H.reshape(-1, 2, 32), 1), fastem.Estimator(PRIOR, receiver)
    swapped, late = r.copy(), r.copy()
    swapped[..., 11] = 1j * r[..., 11].conj()
    late[..., 20:22] = np.roll(r, 1, axis=1)[..., 20:22]
    assert estimator.diagnose(r) == []
    assert re.search(r"antennas \[(10, )?11(, 12)?\]", estimator.diagnose(swapped)[0])
    assert re.search(r"antennas \[[^]]*20", estimator.diagnose(late)[0])
    assert "phases" in estimator.diagnose(r * 1j ** np.random.default_rng(0).integers(4, size=32))[0]


def test_lost_samples_are_placed():
    receiver = support.uplink_receiver(2, 5, 16)
    h, _, data = support.block(receiver, 32, 2, 16, 400, h=H.reshape(-1, 2, 32))
    stream = np.concatenate([receiver.observe(h, 1), data], axis=1).reshape(-1, 32)
    r = np.delete(stream, np.s_[300 * 32 : 300 * 32 + 9], axis=0)[: 399 * 32].reshape(-1, 32, 32)[:, :16]
    (finding,) = fastem.Estimator(PRIOR, receiver).diagnose(r)
    assert re.search(r"observations (29[5-9]|30[0-5]) to 398 .*lost", finding)


@pytest.mark.parametrize("n_bits", [1, 3, 8])
@pytest.mark.parametrize("gain", [None, "auto"])
def test_noise_alone_is_named(n_bits, gain):
    receiver = support.receiver(16, 5, n_bits)
    r = receiver.observe(0 * H, 1, noise_var=1.3)
    assert "none of the pilots" in fastem.Estimator(PRIOR, receiver).diagnose(r, gain=gain)[0]


def test_a_wrong_noise_variance_shows_under_path_loss():
    h = 10 ** np.random.default_rng(1).uniform(-1, 1, (3000, 1)) * fastem.simulate_scm(3000, 16, 3, seed=2).h
    prior, receiver = fastem.fit_gmm(h[800:], 4, "toeplitz", max_iter=8), support.receiver(16, 5)
    r = receiver.observe(h[:800], 1)
    assert fastem.Estimator(prior, receiver).diagnose(r) == []
    assert "SNR" in fastem.Estimator(prior, receiver.replace(noise_var=10.0)).diagnose(r)[0]
