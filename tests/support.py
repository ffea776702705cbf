"""Small priors, channels and comparisons that the tests and benchmarks share."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np

import fastem
from fastem.model import lags
from fastem.priors.covariance import Factored
from tests import twins

OWN_PATHS = {"full": "dense", "toeplitz": "fft", "circulant": "fft", "factor": "low-rank"}


def white(rng, *shape):
    return np.random.default_rng(rng).standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5)


def random_prior(n, k=3, structure="full", seed=0, array_shape=None, peaked=4):
    """A mixture with uneven weights, powers and spectra."""
    rng, shape = np.random.default_rng(seed), array_shape or (1, n)
    weights = rng.dirichlet(np.full(k, 5.0))
    if structure == "factor":
        return fastem.GaussianMixture(
            weights, Factored(shape, white(rng, k, n, min(3, n)) / 2, rng.uniform(0.01, 0.3, (k, n)))
        )
    if structure == "full":
        roots = white(rng, k, n, n) * rng.random((k, 1, n)) ** peaked
        matrices = roots @ roots.conj().swapaxes(1, 2)
    else:
        grid = [side * (2 if structure == "toeplitz" else 1) for side in shape]
        matrices = lags.to_matrices(lags.from_spectra(rng.random((k, *grid)) ** (2 * peaked) + 1e-4, shape), shape)
    matrices *= (rng.uniform(0.7, 1.3, k) * n / np.trace(matrices, axis1=1, axis2=2).real)[:, None, None]
    return fastem.GaussianMixture.from_covariances(weights, matrices, structure, array_shape=array_shape)


def scaled(prior, factor):
    return fastem.GaussianMixture(prior.weights, prior.parts.scaled(factor))


def draw(prior, count, seed=0):
    rng = np.random.default_rng(seed)
    components, h = rng.choice(prior.n_components, count, p=prior.weights), white(rng, count, prior.n_antennas)
    for k, covariance in enumerate(prior.covariances()):
        h[components == k] = h[components == k] @ twins.root(covariance).T
    return h


def receiver(n_pilots=4, snr_db=0.0, n_bits=1):
    noise_var = 10 ** (-snr_db / 10)
    quantizer = fastem.Quantizer.uniform(n_bits, 1 + noise_var) if n_bits > 1 else None
    return fastem.Receiver(fastem.spiral_pilots(n_pilots), noise_var, quantizer)


@cache
def site(n=32, k=16, clusters=1, structure="toeplitz", n_train=8000, n_test=400):
    """A prior fitted to simulated channels, and a simulation to test on."""
    training = fastem.simulate_scm(n_train, n, clusters, seed=0).h
    return fastem.fit_gmm(training, k, structure, max_iter=20), fastem.simulate_scm(n_test, n, clusters, seed=1)


def stored(name):
    return fastem.load_prior(Path(__file__).parent / f"data/format_1/{name}.npz")


def error(found, expected):
    """The largest relative error of a row."""
    return np.max(np.linalg.norm(np.subtract(found, expected), axis=-1) / np.linalg.norm(expected, axis=-1))


def run_python(code, cwd=None, **environment):
    """Run code in a new interpreter and return what it prints. A value of None removes a variable."""
    variables = {name: str(value) for name, value in (os.environ | environment).items() if value is not None}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=cwd, env=variables, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


FIRST_ESTIMATE = """
import numpy as np, fastem
prior = fastem.GaussianMixture.from_covariances([1], np.eye(4)[None])
receiver = fastem.Receiver([1.0], 1.0)
h = fastem.Estimator(prior, receiver, "ls")(np.full((1, 4), 1 + 1j))
print(f"{h[0].real:.4f}")
"""


PROBE = """
import numpy as np
from fastem_kernels.runtime.image import Image
from fastem_kernels.training.responsibilities import Training
image, scores = Image(Training(stride=16), np.float64), np.zeros(16)
print(f"{image.bind(image.root, 'normalise')(scores, 1):.3f}")
"""


def block(receiver, n, q, n_symbols, count=None, seed=0, h=None, **grid):
    """White channels unless given, bits, and the samples of the data."""
    rng, lead = np.random.default_rng(seed), (count,) * bool(count)
    h = white(rng, *lead, *receiver.row_shape, n) / np.sqrt(receiver.n_taps or 1) if h is None else h
    carriers = (len(grid.get("used", receiver.pilots)),) * bool(receiver.n_taps)
    bits = rng.integers(2, size=(*lead, n_symbols, *carriers, *receiver.pilots.shape[1:], q))
    return h, bits, receiver.observe_data(h, fastem.modulate(bits), rng, **grid)


def uplink_receiver(n_users=2, snr_db=5.0, n_pilots=8, n_taps=None, n_bits=1, **front_end):
    noise_var = 10 ** (-snr_db / 10)
    quantizer = fastem.Quantizer.uniform(n_bits, n_users + noise_var) if n_bits > 1 else None
    pilots = fastem.one_bit_pilots(n_pilots, n_users, n_taps or 1)
    return fastem.Receiver(pilots, noise_var, quantizer, n_taps=n_taps, **front_end)


def slot(grid, h, noise_var, quantizer=None, offsets=0.0, slope=0.0, interferer=0.0, seed=0):
    """Samples, each user's bits, and the taps at each symbol, for channels (U, L, N) that turn and drift."""
    rng, size = np.random.default_rng(seed), grid.pilots.shape[1]
    bits, times = [rng.integers(2, size=n) for n in grid.n_bits], np.arange(grid.n_samples)
    sent, t = grid.modulate(bits), np.linspace(-(3**0.5), 3**0.5, len(times))[:, None, None, None]
    turns = np.exp(2j * np.pi * np.outer(times / size, offsets * np.ones(len(h))))[..., None, None]
    taps = (h + slope * t * h * np.exp(2j * np.pi * rng.random((*h.shape[:2], 1)))) * turns
    y = sum(np.einsum("tu,tun->tn", np.roll(sent, tap, axis=0), taps[:, :, tap]) for tap in range(h.shape[1]))
    y += white(rng, len(y), 1) * np.exp(2.2j * np.arange(h.shape[2])) * interferer**0.5
    y += white(rng, *y.shape) * noise_var**0.5
    middles = np.cumsum(grid.prefixes + size) - size // 2
    return (quantizer or fastem.Quantizer.one_bit())(y).astype(np.complex64), bits, taps[middles]
