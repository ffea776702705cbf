import numpy as np
import pytest

import fastem
from tests import support


@pytest.mark.parametrize(
    ("p", "snr_db", "n_bits", "structure"),
    [(8, 0, 1, "toeplitz"), (16, 8, 1, "full"), (4, 0, 1, "circulant"), (2, 5, 3, "toeplitz")],
)
def test_a_prior_from_observations_is_nearly_as_good(p, snr_db, n_bits, structure):
    h, receiver = fastem.simulate_scm(21_000, 16, seed=0).h, support.receiver(p, snr_db, n_bits)
    r = receiver.observe(h, 1)
    blind = fastem.fit_gmm_quantized(r[1000:], receiver, 8, structure, max_iter=20)
    clean = fastem.fit_gmm(h[1000:], 8, structure, max_iter=20)
    found, expected = (
        fastem.nmse_db(fastem.Estimator(prior, receiver)(r[:1000]), h[:1000]) for prior in (blind, clean)
    )
    assert blind.structure == structure and blind.power == pytest.approx(1, abs=0.15) and found < expected + 1


def test_one_covariance_is_recovered_at_any_scale_and_from_packed_bits():
    truth = support.scaled(support.random_prior(5, 1), 1e-8)
    receiver = fastem.Receiver(3 * fastem.spiral_pilots(8), 4e-8)
    bits = fastem.pack_bits(receiver.observe(support.draw(truth, 60_000), 1))
    found = fastem.fit_gmm_quantized(bits, receiver, 1, "full").covariances()
    assert support.error(found.ravel(), truth.covariances().ravel()) < 0.05


def test_one_pilot_does_not_show_the_power():
    truth, receiver = support.scaled(support.random_prior(5, 1, "toeplitz"), 3), support.receiver(1, 0)
    r = receiver.observe(support.draw(truth, 60_000), 1)
    with pytest.warns(UserWarning, match="power="):
        fastem.fit_gmm_quantized(r, receiver, 1)
    found = fastem.fit_gmm_quantized(r, receiver, 1, "full", power=truth.power)
    assert support.error(found.covariances().ravel(), truth.covariances().ravel()) < 0.05
    with pytest.raises(ValueError, match="one scale"):
        fastem.fit_gmm_quantized(r * np.arange(1, 6), receiver, 1)
