"""Pilots and subcarriers."""

import numpy as np
import pytest

import fastem
from tests import support


@pytest.mark.parametrize("sizes", [(16, 1, 1), (16, 4, 1), (21, 3, 1), (128, 4, 16), (30, 2, 5)])
def test_one_bit_pilots_are_orthogonal_and_of_unit_modulus(sizes):
    pilots = fastem.one_bit_pilots(*sizes)
    matrix = fastem.Receiver(pilots, 1.0, n_taps=sizes[2]).matrix
    np.testing.assert_allclose(matrix.conj().T @ matrix / sizes[0], np.eye(sizes[1] * sizes[2]), atol=1e-12)
    np.testing.assert_allclose(abs(pilots), 1)


def test_they_beat_the_chirps_at_high_snr():
    prior, test = support.site(clusters=3)
    h, errors = test.h.reshape(-1, 2, 32), []
    for pilots in (fastem.one_bit_pilots, fastem.orthogonal_pilots):
        receiver = fastem.Receiver(pilots(32, 2), 0.03)
        errors.append(fastem.nmse_db(fastem.Estimator(prior, receiver)(receiver.observe(h, 0)), h))
    assert errors[0] < errors[1] - 2


def test_released_pilots_keep_their_values():
    time = np.arange(8)[:, None]
    np.testing.assert_allclose(
        fastem.orthogonal_pilots(8, 2), np.exp(-1j * np.pi * (time - [0, 4]) ** 2 / 8), atol=1e-12
    )
    np.testing.assert_allclose(
        fastem.one_bit_pilots(8, 2), np.exp(1j * np.pi * time * np.array([1, -3]) / 16), atol=1e-12
    )


@pytest.mark.parametrize("centred", [False, True])
def test_signed_subcarriers_count_from_the_carrier(centred):
    h, used = support.white(0, 3, 2), np.arange(-6, 6)
    np.testing.assert_allclose(
        fastem.to_subcarriers(h, 32, used=used, centred=centred), np.fft.fft(h, 32, axis=0)[used]
    )


def test_empty_subcarriers_are_guard_bands():
    h = support.white(0, 5, 4, 2)
    spectra = fastem.to_subcarriers(h, 32) * np.isin(np.arange(32), np.r_[1:13, 20:32])[:, None]
    np.testing.assert_allclose(fastem.to_taps(spectra, 4), h, atol=1e-8)
