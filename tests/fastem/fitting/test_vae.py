from pathlib import Path

import numpy as np
import pytest

import fastem
from fastem.audit.counting import count_flops
from fastem.engine.calls.statistics import statistics_of
from fastem.model import lags
from tests import support, twins

STORED = Path(__file__).parents[2] / "data/format_1/vae.npz"


@pytest.fixture
def torch():
    return pytest.importorskip("torch", reason="training a VAE needs the extra 'vae'")


def test_a_tiny_vae_learns(torch, tmp_path):
    h, receiver, state = (
        1e-3 * fastem.simulate_scm(8500, 12, seed=0).h,
        fastem.Receiver(fastem.spiral_pilots(8), 1e-6),
        torch.get_rng_state(),
    )
    fastem.fit_vae(h[500:], receiver, n_epochs=3).save(tmp_path / "vae.npz")
    assert (torch.get_rng_state() == state).all()
    prior, single, r = fastem.load_prior(tmp_path / "vae.npz"), fastem.fit_gmm(h[500:], 1), receiver.observe(h[:500], 1)
    for method in ("em", "map", "ep"):
        found, baseline = (fastem.nmse_db(fastem.Estimator(p, receiver, method)(r), h[:500]) for p in (prior, single))
        assert found < baseline - 2.5
    assert len(fastem.sweep(h[:50], prior, snr_db=0, progress=False)) == 1


def test_the_kernel_is_the_network(torch):
    from fastem.fitting.network import Network

    network, receiver = Network(11, torch.Generator().manual_seed(0)), support.receiver()
    prior = fastem.VaePrior(11, network.arrays() | {"power": 1.0, "spreads": [1e-3, 10]})
    r = receiver.observe(fastem.simulate_scm(3, 11, seed=0).h, 1)
    z, spread = statistics_of(r, receiver, 1.0, None)
    spectra = (
        network.decode(network.encode(torch.from_numpy(z), torch.from_numpy(spread[:, None]).float())[0])
        .detach()
        .numpy()
    )
    covariances = lags.to_matrices(lags.from_spectra(spectra[:, None].astype(float), (1, 11)), (1, 11))
    expected = [twins.em(c, x, receiver, 1.0)[0] for c, x in zip(covariances, r, strict=True)]
    assert support.error(fastem.Estimator(prior, receiver, "em")(r), expected) < 1e-3


def test_the_gradient_of_the_loss(torch):
    from fastem.fitting.network import gaussian_loss

    spectrum = torch.from_numpy(np.random.default_rng(0).uniform(0.1, 2, (2, 16))).requires_grad_()
    value, slope = gaussian_loss(spectrum, torch.from_numpy(support.white(0, 2, 7)))
    value.sum().backward()
    np.testing.assert_allclose(slope.detach(), spectrum.grad, atol=1e-10)


def test_cpu_tensors_are_observations(torch):
    prior, receiver = support.random_prior(5), support.receiver()
    estimator, r = fastem.Estimator(prior, receiver), receiver.observe(support.draw(prior, 3), 0)
    np.testing.assert_array_equal(estimator(torch.from_numpy(r.conj()).requires_grad_().conj()), estimator(r))


def test_inference_and_cost_need_no_pytorch():
    code = f"""
import sys
sys.modules["torch"] = None
import fastem
receiver = fastem.Receiver([1, 1j], 1)
print(fastem.Estimator(fastem.load_prior({str(STORED)!r}), receiver).cost().n_parameters)
try:
    fastem.fit_vae([[1j]], receiver)
except ImportError as error:
    print(error)
"""
    parameters, message = support.run_python(code).splitlines()
    assert int(parameters) > 10_000 and "extra 'vae'" in message


@pytest.mark.parametrize("method", ["map", "ep"])
def test_its_flops_are_tallied(method):
    receiver = support.receiver(2)
    count = count_flops(
        fastem.Estimator(fastem.load_prior(STORED), receiver, method), receiver.observe(support.white(0, 6), 0)
    )
    assert count.tallied == count.selection + count.solver
