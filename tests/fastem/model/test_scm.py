import numpy as np
import pytest
from scipy.integrate import quad

import fastem
from fastem.model import lags
from fastem.model.scm import _Axis


def integrated(lag, centre, spread):
    scale = spread / np.sqrt(2)

    def integrand(offset):
        return np.exp(-abs(offset) / scale + 1j * np.pi * lag * np.sin(centre + offset)) / (2 * scale)

    return sum(quad(integrand, *span, complex_func=True, limit=2000)[0] for span in ((-30 * scale, 0), (0, 30 * scale)))


@pytest.mark.parametrize("centre_deg", [0, 33, -89, 90])
@pytest.mark.parametrize("spread_deg", [0.1, 2, 10])
def test_covariance_matches_numerical_integration(centre_deg, spread_deg):
    centre, spread = np.deg2rad([centre_deg, spread_deg])
    column = _Axis(64, spread).columns(np.array([[centre]]), np.ones((1, 1)))[0]
    for lag in (0, 1, 7, 63):
        assert column[lag] == pytest.approx(integrated(lag, centre, spread), abs=1e-7)


def test_clusters_add_up_by_their_gains():
    sim = fastem.simulate_scm(3, 8, 3, seed=0)
    expected = sum(
        g * integrated(5, a, np.deg2rad(2))
        for a, g in zip(np.deg2rad(sim.angles_deg[1]), sim.path_gains[1], strict=True)
    )
    assert sim.covariance_columns[1, 5] == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose(sim.covariance_columns[:, 0], 1)


@pytest.mark.parametrize("shape", [(1, 1), (1, 24), (3, 4)])
@pytest.mark.parametrize("spread", [0.0, 2.0])
def test_each_channel_has_its_own_covariance(shape, spread):
    sim = fastem.simulate_scm(4000, n_clusters=2, angle_spread_deg=spread, seed=0, array_shape=shape)
    covariances = lags.to_matrices(fastem.GeniePrior(sim).parts.lags, shape)
    np.testing.assert_allclose(covariances[:, :, 0], sim.covariance_columns, atol=1e-12)
    values, vectors = np.linalg.eigh(covariances)
    powers = abs(np.einsum("tni,tn->ti", vectors.conj(), sim.h)) ** 2
    assert np.mean(powers[values > 1e-6] / values[values > 1e-6]) == pytest.approx(1, abs=0.05)
    assert powers[values < 1e-6].max(initial=0) < 1e-4


def test_seeds_repeat():
    first, again, other = (fastem.simulate_scm(5, seed=seed).h for seed in (1, 1, 2))
    assert first.shape == (5, 64) and (first == again).all() and (first != other).all()


@pytest.mark.parametrize(
    "options",
    [
        {"n_samples": 0},
        {"n_antennas": 2.5},
        {"n_clusters": 0},
        {"angle_spread_deg": -1},
        {"array_shape": (3, 3), "n_antennas": 8},
    ],
)
def test_bad_arguments(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        fastem.simulate_scm(**{"n_samples": 1} | options)
