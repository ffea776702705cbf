"""What an estimate is worth: the achievable sum rate of the data that follow the pilots."""

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Seed
from fastem.common.threads import spans
from fastem.model.receiver import Receiver

SYMBOLS = 16  # of each user and channel, without taps; with them, a block of P


def sum_rate(h_hat: ArrayLike, h: ArrayLike, receiver: Receiver, seed: Seed = 0) -> float:
    """The use-and-then-forget bound in bit/s/Hz, with a zero-forcing combiner on quantized data.

    Each user sends Gaussian symbols x of unit power through its channel in `h` and the receiver's front end.
    Zero forcing on the estimates, scaled to unit length, gives x̂, for each subcarrier if there are taps. The result is
    Σ_u log₂(1 + |E x̂ x̄|² / (E|x̂|² − |E x̂ x̄|²)), with means over the channels and over seeded draws.
    It leaves out the time that pilots and cyclic prefixes take.
    """
    estimates, truth = checks.finite("h_hat", h_hat), checks.finite("h", h)
    if (
        estimates.shape != truth.shape
        or truth.shape[-1 - len(receiver.row_shape) : -1] != receiver.row_shape
        or not truth.size
    ):
        raise ValueError(
            f"h_hat and h have the shapes {estimates.shape} and {truth.shape}; expected that of the receiver's channels"
        )
    n, users, taps, rng = truth.shape[-1], receiver.n_users, receiver.n_taps or 1, np.random.default_rng(seed)
    length, sums = receiver.n_pilots if taps > 1 else SYMBOLS, np.zeros((3, users), complex)
    channels = np.stack([estimates, truth]).reshape(2, -1, users, taps, n)
    for start, stop in spans(channels.shape[1], max(2**18 // (length * n * users), 1)):
        part = np.fft.fft(channels[:, start:stop] * receiver.responses(n), length if taps > 1 else 1, axis=3)
        known, real = part.swapaxes(2, 3)  # (channels, subcarriers or 1, U, N)
        x, noise = (rng.standard_normal((stop - start, length, 2 * k)).view(complex) * 0.5**0.5 for k in (users, n))
        y = np.fft.ifft((x[:, :, None] @ real)[:, :, 0], axis=1, norm="ortho") + noise * receiver.noise_var**0.5
        r = np.fft.fft(receiver.quantizer(y + receiver.offsets(n).mean(axis=0)), axis=1, norm="ortho")
        gram = known.conj() @ known.swapaxes(2, 3)
        ridge = 1e-12 * np.trace(gram, axis1=2, axis2=3)[..., None, None] + 1e-300  # for a silent user, or U above N
        combiner = np.linalg.solve(gram + ridge * np.eye(users), known.conj())
        found = (combiner @ r[..., None])[..., 0] / np.maximum(np.linalg.norm(combiner, axis=3), 1e-300)
        sums += np.sum([found * x.conj(), abs(found) ** 2, abs(x) ** 2], axis=(1, 2))
    coherence = abs(sums[0]) ** 2 / np.maximum((sums[1] * sums[2]).real, 1e-300)
    return float(-np.log2(np.maximum(1 - coherence, 1e-15)).sum())
