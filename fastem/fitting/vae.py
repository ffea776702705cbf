"""Train a VAE prior."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from fastem.common import checks
from fastem.common.checks import Array, Seed
from fastem.common.threads import spans
from fastem.engine.calls.statistics import statistics_of
from fastem.fitting.data import Channels
from fastem.model.receiver import Receiver
from fastem.priors.vae import VaePrior

BATCH = 128
LEARNING_RATE = 3e-3
NOISE_RANGE_DB = 15.0


def _examples(data: Channels, h: Array, receiver: Receiver, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Unit-power channels, and the statistics of fresh observations with their noise."""
    offsets = rng.uniform(-NOISE_RANGE_DB, NOISE_RANGE_DB, len(h)) * (rng.random(len(h)) < 0.5)
    noise_var = receiver.noise_var * 10 ** (offsets / 10)
    if data.path_loss:  # the channels are read at their mean power, far above the usual one
        noise_var /= np.exp(data.path_loss.centre)
    z, spread = statistics_of(receiver.observe(h, rng, noise_var=noise_var), receiver, data.power, noise_var)
    return (h / np.sqrt(data.power)).astype(np.complex64), z, np.maximum(spread, 1e-3).astype(np.float32)[:, None]


def fit_vae(
    h: ArrayLike,
    receiver: Receiver,
    seed: Seed = 0,
    *,
    n_epochs: int = 6,
    gain: ArrayLike | None = None,
    path_loss: bool | Literal["auto"] = "auto",
    progress: bool = False,
) -> VaePrior:
    """Train a prior that gives each observation its own Toeplitz covariance. Needs PyTorch; using it does not.

    Args:
        h: complex (T, N) channels of a linear array.
        receiver: simulates the observations, afresh in each epoch. Half are at its noise
            variance and half within 15 dB of it, so the prior serves that range. Only its first user's
            pilots count: the prior then serves any pilots and any number of users.
        seed: the same seed gives the same prior on the same machine.
        n_epochs: passes over the data.
        gain: the known power of each channel, as in `fit_gmm`.
        path_loss: as in `fit_gmm`.
        progress: show a bar on standard error.
    """
    checks.instance("receiver", receiver, Receiver, "a Receiver")
    receiver = receiver.replace(pilots=receiver.matrix[:, 0], n_taps=None)
    data, rng = Channels(h, gain, path_loss), np.random.default_rng(seed)
    batches = spans(data.length, BATCH * data.length // data.count)
    steps = checks.count("n_epochs", n_epochs) * len(batches)
    try:
        import torch
    except ImportError:
        raise ImportError("fit_vae needs PyTorch; install fastem with its extra 'vae'") from None
    from fastem.fitting.network import Network

    network = Network(data.n, torch.Generator().manual_seed(int(rng.integers(2**62))))
    optimiser, spreads = torch.optim.Adam(network.parameters, LEARNING_RATE), [np.inf, 0.0]
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: min(20 * (step + 1) / steps, 1 - step / steps))
    with tqdm(total=steps, desc="training", disable=not progress or None, leave=False) as bar, torch.enable_grad():
        for _ in range(n_epochs):
            order = rng.permutation(data.length)
            for start, stop in batches:
                if not len(rows := data.rows(np.sort(order[start:stop]))):
                    continue
                examples = _examples(data, rows, receiver, rng)
                spreads = [min(spreads[0], examples[2].min()), max(spreads[1], examples[2].max())]
                optimiser.zero_grad()
                bar.set_postfix_str(f"loss {network.backward(*map(torch.from_numpy, examples)):.3f}", refresh=False)
                torch.nn.utils.clip_grad_norm_(network.parameters, 10.0, error_if_nonfinite=True)
                optimiser.step()
                schedule.step()
                bar.update()
    return VaePrior(data.n, network.arrays() | {"power": data.power, "spreads": spreads, "log_gain": data.path_loss})
