import tracemalloc
from functools import partial

import numpy as np
import pytest

import fastem
from fastem.priors.covariance import Factored
from tests import support

FITS = {name: partial(fastem.fit_gmm, structure=name) for name in ("full", "toeplitz", "circulant")}
FITS["factor"] = partial(fastem.fit_mfa, rank=3)
STRUCTURES = pytest.mark.parametrize("structure", FITS)


def nmse(prior, h, snr_db=0):
    receiver = support.receiver(8, snr_db)
    return fastem.nmse_db(fastem.Estimator(prior, receiver)(receiver.observe(h, 0)), h)


@STRUCTURES
@pytest.mark.parametrize("shape", [(1, 12), (3, 4)])
def test_a_known_mixture_is_recovered(structure, shape):
    truth = support.random_prior(12, 3, structure, array_shape=shape, peaked=0.3 if structure == "full" else 2)
    h, test = support.draw(truth, 12_000), support.draw(truth, 3000, 1)
    prior = FITS[structure](h, 3, array_shape=shape)
    history = prior.fit_report.log_likelihoods
    assert prior.fit_report.converged and prior.structure == structure and np.diff(history).min() > -1e-4
    assert prior.score(test) > truth.score(test) - 0.15
    assert -1e-3 < prior.score(h) - history[-1] < 0.05  # the result's floor is below the working one
    np.testing.assert_allclose(np.sort(prior.weights), np.sort(truth.weights), atol=0.02)


@STRUCTURES
def test_fits_repeat_on_any_threads_and_at_any_scale(structure):
    h = fastem.simulate_scm(3000, 9, seed=0).h
    h.flags.writeable = False
    fit = partial(FITS[structure], n_components=5, max_iter=6, tol=0)
    expected = fit(h, threads=1)
    assert (expected.fit_report.converged, expected.fit_report.n_iter) == (False, 6)
    np.testing.assert_array_equal(fit(h, threads=3).covariances(), expected.covariances())
    for scale in (1e-20, 1e-6, 1e15):
        np.testing.assert_allclose(
            fit((scale * h).astype(np.complex64)).covariances() / scale**2, expected.covariances(), atol=2e-3
        )
    gain = np.geomspace(1e-4, 1e4, len(h))
    np.testing.assert_allclose(
        fit(h * np.sqrt(gain)[:, None], gain=gain).covariances(), expected.covariances(), atol=2e-3
    )


@STRUCTURES
@pytest.mark.parametrize("kind", ["white", "three clusters"])
@pytest.mark.parametrize("count", [40, 600])
def test_too_many_components_do_no_worse_than_one(structure, kind, count):
    h = support.white(0, 1200, 32) if kind == "white" else fastem.simulate_scm(1200, 32, 3, seed=0).h
    one, many = (nmse(FITS[structure](h[:count], k), h[600:]) for k in (1, 32))
    assert many < one + 0.3


@STRUCTURES
@pytest.mark.parametrize("kind", ["one sample", "copies", "rank one", "zeros"])
def test_degenerate_data(structure, kind):
    ray = np.exp(0.4j * np.arange(8))
    h = {
        "one sample": ray[None],
        "copies": np.tile(ray, (50, 1)),
        "rank one": support.white(0, 50, 1) * ray,
        "zeros": np.r_[np.zeros((40, 8)), support.white(0, 10, 1) * ray],
    }[kind]
    prior = FITS[structure](h, min(len(h), 6))
    assert np.isfinite(prior.score(h)) and nmse(prior, support.white(1, 200, 1) * ray) < -3


def test_no_component_stays_starved_when_samples_abound():
    weights = fastem.fit_gmm(fastem.simulate_scm(20_000, 32, seed=0).h, 32, "toeplitz", max_iter=16).weights
    assert weights.min() > 0.05 / 32


def test_auto_follows_the_data():
    assert fastem.fit_gmm(support.white(0, 2000, 8), "auto").n_components == 1
    assert fastem.fit_gmm(support.draw(support.random_prior(8, 4), 4000), "auto").n_components in (4, 8)


@pytest.mark.parametrize("structure", ["full", "circulant"])
def test_memory_does_not_grow_with_a_memory_mapped_set(tmp_path, structure):
    np.save(tmp_path / "h.npy", support.white(0, 400_000, 16).astype(np.complex64))
    h, peaks = fastem.load_channels(tmp_path / "h.npy", mmap=True), []
    for count in (100_000, 100_000, 400_000):
        tracemalloc.start()
        FITS[structure](h[:count], 4, max_iter=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.05 * peaks[1] < h.nbytes


def test_progress_says_whether_it_converged(capsys):
    fastem.fit_gmm(support.white(0, 100, 4), 2, max_iter=1, progress=True)
    output = capsys.readouterr()
    assert "not converged" in output.err and not output.out


def test_without_pyfftw_scipy_gives_the_same(tmp_path):
    code = """
import sys
{}
import fastem
sim, receiver = fastem.simulate_scm(500, 48, seed=0), fastem.Receiver([1, 1j], 1)
prior = fastem.fit_gmm(sim.h, 3, "circulant")
h_hat = fastem.Estimator(prior, receiver, path="fft")(receiver.observe(sim.h, 0))
print(fastem.nmse_db(h_hat, sim.h), bool(sys.modules["pyfftw"]))
"""
    with_it, without = (support.run_python(code.format(line)).split() for line in ("", "sys.modules['pyfftw'] = None"))
    assert (with_it[1], without[1]) == ("True", "False") and float(without[0]) == pytest.approx(
        float(with_it[0]), abs=1e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"h": np.ones((9, 4))}, "expected complex"),
        ({"h": np.ones(9, complex)}, r"expected \(T, N\)"),
        ({"h": np.zeros((9, 4), complex)}, "power"),
        ({"h": np.array([[1j], [1], [np.nan]])}, "row 2"),
        ({"n_components": 10}, "at most the number of samples"),
        ({"n_components": "many"}, "n_components"),
        ({"structure": "diag"}, "structure"),
        ({"gain": [1, 2]}, "gain has shape"),
        ({"max_iter": 0}, "max_iter"),
        ({"array_shape": (3, 3)}, "array_shape"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fastem.fit_gmm(**{"h": support.white(0, 9, 4), "n_components": 2} | options)


def test_factors_of_a_large_array_need_no_cubic_step(monkeypatch):
    rng = np.random.default_rng(0)
    truth = fastem.GaussianMixture([0.5, 0.5], Factored((1, 96), support.white(rng, 2, 96, 3), np.full((2, 96), 0.1)))
    h, sizes, eigh = support.draw(truth, 3000), [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda x: sizes.append(x.shape[-1]) or eigh(x))
    monkeypatch.setattr("fastem.fitting.statistics.inverse_roots", None)
    prior = fastem.fit_mfa(h, 2, 3)
    monkeypatch.undo()
    assert max(sizes) < 96 / 4 and prior.score(h) > truth.score(h) - 0.1
    assert abs(prior.fit_report.log_likelihoods[-1] - prior.score(h)) < 0.1


def test_an_xarray_is_an_array():
    xarray, h = pytest.importorskip("xarray"), fastem.simulate_scm(300, 8, seed=0).h
    for data in (xarray.DataArray(h), xarray.DataArray(h).chunk(100)):
        assert support.error(fastem.fit_gmm(data, 1).covariances(), fastem.fit_gmm(h, 1).covariances()) < 1e-5
