"""Simulate what a base station receives of a slot."""

import numpy as np

from fastem.common.checks import Array
from fastem.model.receiver import Receiver


def through_taps(sent: Array, h: Array, n_early: int = 0) -> Array:
    """Samples (n, N) of signals (n, U) through taps (U, L, N). The slot is taken to follow a copy of itself."""
    delayed = sent[(np.arange(len(sent))[:, None] - np.arange(h.shape[1]) + n_early) % len(sent)]
    return delayed.swapaxes(1, 2).reshape(len(sent), -1) @ h.reshape(-1, h.shape[2])


def observe_slot(y: Array, starts: Array, front: Receiver, rng: np.random.Generator) -> Array:
    """The front end's output for noiseless samples (n, N). Its offset begins anew at each symbol's start."""
    times, n = np.arange(len(y)), y.shape[1]
    own = starts[np.minimum(np.searchsorted(starts + front.n_pilots, times, "right"), len(starts) - 1)]
    noise = rng.standard_normal((len(y), 2 * n)).view(complex) * np.sqrt(front.noise_var / 2)
    offsets = front.offsets(n)[(times - own) % front.n_pilots]
    return front.quantizer(y * front.responses(n) + noise + offsets).astype(np.complex64)
