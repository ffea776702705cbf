import numpy as np
import pytest

import fastem
from fastem.model.laws import law_of, observation_covariance
from tests import support, twins


def test_spiral_pilots():
    np.testing.assert_allclose(fastem.spiral_pilots(1), [1])
    np.testing.assert_allclose(fastem.spiral_pilots(2), np.sqrt(1.6) * np.array([0.5, np.exp(0.25j * np.pi)]))


def test_observations_are_signs_of_pilots_times_channel():
    h, pilots = support.white(0, 2, 3, 5), support.white(1, 4)
    y, r = h[..., None, :] * pilots[:, None], fastem.Receiver(pilots, 1e-20).observe(h, 0)
    np.testing.assert_allclose(r, (np.sign(y.real) + 1j * np.sign(y.imag)) / np.sqrt(2), rtol=1e-6)


@pytest.mark.parametrize(
    ("quantizer", "bound"),
    [
        (fastem.Quantizer.one_bit(), 0.01),
        (fastem.Quantizer.uniform(3, 2), 0.01),
        (fastem.Quantizer([-0.5, 0.2, 1.0]), 0.03),
    ],
)
def test_the_laws_match_simulated_observations(quantizer, bound):
    prior, receiver = support.random_prior(3, 1), fastem.Receiver(support.white(0, 2), 0.7, quantizer)
    r = receiver.observe(support.draw(prior, 400_000), 1).reshape(-1, 6).astype(complex) / abs(quantizer.levels).max()
    expected = observation_covariance(law_of(quantizer, 1.0), prior.covariances()[0], receiver.pilots, 0.7)
    np.testing.assert_allclose(r.T @ r.conj() / len(r), expected, atol=bound * expected[0, 0].real)


@pytest.mark.parametrize(("n_bits", "step"), [(1, 1.596), (2, 0.9957), (3, 0.5860), (4, 0.3352), (5, 0.1881)])
def test_uniform_steps_are_those_of_max_1960(n_bits, step):
    np.testing.assert_allclose(np.diff(fastem.Quantizer.uniform(n_bits, input_var=2).levels), step, rtol=1e-3)


@pytest.mark.parametrize("n_bits", range(1, 9))
def test_lloyd_max_levels_are_centroids(n_bits):
    quantizer = fastem.Quantizer.lloyd_max(n_bits, input_var=2)
    edges = np.r_[-np.inf, quantizer.thresholds, np.inf]
    np.testing.assert_allclose(quantizer.levels, twins.truncated(edges[:-1], edges[1:])[0], atol=1e-8)
    assert quantizer.is_sign == (n_bits == 1)


def test_a_users_step_and_thresholds():
    np.testing.assert_array_equal(fastem.Quantizer.uniform(2, step=2)([-9 + 0j, 1.9 + 2j]), [-3 + 1j, 1 + 3j])
    np.testing.assert_array_equal(fastem.Quantizer([0, 1, 3]).levels, [-0.5, 0.5, 2, 4])


def test_nmse():
    assert fastem.nmse_db([[1.1, 0], [0, 3.3j]], [[1, 0], [0, 3j]]) == pytest.approx(-20)
    assert fastem.nmse_db([1], [1]) == -np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fastem.Receiver([1], 0), "noise_var is 0"),
        (lambda: fastem.Receiver([1], np.nan), "noise_var is nan"),
        (lambda: fastem.Receiver(16, 1), "pilots has shape"),
        (lambda: fastem.Receiver([0, 0], 1), "pilots is all zero"),
        (lambda: fastem.Receiver([1], 1, 3), "quantizer is"),
        (lambda: fastem.Receiver([1], 1).observe([1, np.nan]), r"h\[1\] is nan"),
        (lambda: fastem.Quantizer.uniform(9), "n_bits is 9"),
        (lambda: fastem.Quantizer([1, 0]), "thresholds is"),
        (lambda: fastem.Quantizer([0], [1, 2, 3]), "levels has 3"),
        (lambda: fastem.nmse_db([1, 2], [1]), "h_hat has shape"),
        (lambda: fastem.nmse_db([1], [0]), "all zero"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
