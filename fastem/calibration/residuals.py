"""The test of fit: if the model is right, what an estimate leaves of its samples is white, and of a known power.

A sample's residual is the slope of its log-likelihood at the estimate. The *misfit* is the residuals' power over what
the model gives them, so about 1 or less. It is taken in the directions where a fault shows. For an antenna those are
the pilots: the prior has kept its estimate from following its samples. For a block they are the users' channels:
something else than the pilots came through them. The detector takes the same ratio over its symbols.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import log_ndtr

from fastem.common.checks import Array
from fastem.model.receiver import Receiver

LARGEST = 3.0  # deviations: a larger residual counts as this, so that no single sample decides
DEVIATIONS = 3.0  # of chance, by which a misfit must exceed its limit
TOO_LARGE = 2.0  # a misfit at which the model's error equals the noise
OUTSTANDING = 1.25  # times the median antenna's, which is the most on sound random links
WINDOW = 15  # blocks, whose median counts: a short block's misfit is a ratio of a few squares
MOST_NAMED = 5


def slopes(r: Array, h: Array, err_var: Array, receiver: Receiver) -> tuple[Array, Array]:
    """The residuals (T, P, N) in deviations, and the power that the model gives them, for channels (T, rows, N)."""
    n, quantizer = r.shape[-1], receiver.quantizer
    response, matrix = receiver.responses(n), receiver.matrix
    mean = matrix @ (h * response) + receiver.offsets(n)
    deviation = np.sqrt((abs(matrix) ** 2 @ (err_var * abs(response) ** 2) + receiver.noise_var) / 2).repeat(2, -1)
    parts, levels = np.nan_to_num(np.ascontiguousarray(r).view(r.real.dtype)), quantizer.levels
    cells = np.searchsorted((levels[1:] + levels[:-1]) / 2, parts)
    edges = np.r_[-np.inf, quantizer.thresholds, np.inf]
    low, high = (np.clip((edges[cells + i] - mean.view(float)) / deviation, -40 + i, 39 + i) for i in (0, 1))
    side = np.where(low + high > 0, -1, 1)  # mirror each cell into the lower tail, where Φ keeps its digits
    low, high = np.minimum(side * low, side * high), np.maximum(side * low, side * high)
    top = log_ndtr(high)
    mass = top + np.log1p(1e-12 - np.exp(log_ndtr(low) - top)) + np.log(2 * np.pi) / 2
    a, b = np.exp(-(low**2) / 2 - mass), np.exp(-(high**2) / 2 - mass)
    curvature, live = np.clip((a - b) ** 2 + high * b - low * a, 0, 1), response != 0
    return np.clip(side * (a - b), -LARGEST, LARGEST).view(complex) * live, curvature.reshape(*r.shape, 2).sum(
        -1
    ) * live


@dataclass(frozen=True)
class Misfit:
    """Of a batch of observations."""

    antennas: Array  # (N,), 0 for a dead one
    margins: Array  # the deviation that chance gives each of those
    blocks: Array  # (T,)


def misfit(r: Array, h: Array, err_var: Array, receiver: Receiver) -> Misfit:
    """Of observations (T, P, N) under their estimates."""
    count, p, n = r.shape
    h, err_var = (np.asarray(x, kind).reshape(count, -1, n) for x, kind in ((h, complex), (err_var, float)))
    g, claimed = slopes(r, h, err_var, receiver)
    vectors, values, _ = np.linalg.svd(receiver.matrix, full_matrices=False)
    span = vectors[:, values > 1e-3 * values[0]]
    along = span.conj().T @ g
    powers = np.stack([np.mean(abs(x) ** 2, axis=1) for x in (along, g)]) / (claimed.mean(axis=(0, 1)) + 1e-300)
    powers = powers[powers.mean(axis=1).argmax(axis=0), :, np.arange(n)]
    # A block's residuals are compared with their own power, so that a wrong noise variance does not show here.
    g, channels = g - span @ along, (h * receiver.responses(n)).reshape(count, receiver.n_users, -1, n)
    if receiver.n_taps:
        g, channels = np.fft.fft(g, axis=1), np.fft.fft(channels, p, axis=2)
    products = g[:, None] * channels.conj()
    matched, chance = np.sum(abs(products.sum(axis=3)) ** 2, axis=2), np.sum(abs(products) ** 2, axis=(2, 3))
    blocks = np.mean(matched / (chance + 1e-300), axis=1) if span.shape[1] < p else np.ones(count)
    return Misfit(powers.mean(axis=1), (powers.std(axis=1) + powers.mean(axis=1) / count) / np.sqrt(count), blocks)


def antenna_findings(found: Misfit, circulant: bool, plain: bool) -> list[str]:
    """The antennas whose misfit is too large, or stands out from that of the others.

    Under a circulant prior the ends of any array stand out, since it takes them for neighbours. Only a `plain`
    receiver, of one row and no front end, can fit a prior on its own capture.
    """
    live, least = found.antennas > 0, found.antennas - DEVIATIONS * found.margins
    usual = np.inf if circulant else np.median(found.antennas[live])
    wrong = np.flatnonzero(least > min(TOO_LARGE, OUTSTANDING * usual))
    if not wrong.size:
        return []
    size = f"a misfit of up to {10 * np.log10(found.antennas[wrong].max()):+.0f} dB"
    if 3 * len(wrong) > live.sum():
        return [
            f"the channels do not fit the prior at {len(wrong)} of {live.sum()} antennas, with {size}. Either the "
            "antennas' phases or their order have changed since it was fitted, or it is that of another site; give "
            "the phases as the receiver's response (--response-file), or fit a prior on "
            + ("this capture (fit --quantized)" if plain else "channels of this site")
        ]
    return [
        f"the antennas {wrong.tolist()} do not fit their neighbours, with {size}. They, or all antennas to one side "
        "of them, are likely late, out of order or out of phase, or have I and Q swapped; correct the capture"
    ]


def block_findings(misfits: Array, numbers: Array, what: str, window: int = WINDOW) -> list[str]:
    """The stretches of blocks whose misfit is too large. `what` names them, and `numbers` are their places."""
    size = min(window, len(misfits)) - 1 | 1
    wrong = median_filter(misfits, size, mode="mirror") > TOO_LARGE ** max((window / size) ** 0.5, 1)
    if not wrong.any():
        return []
    edges = np.flatnonzero(np.diff(wrong, prepend=False, append=False)).reshape(-1, 2)
    named = ", ".join(f"{numbers[a]}" + f" to {numbers[b - 1]}" * (b > a + 1) for a, b in edges[:MOST_NAMED].tolist())
    cause = (
        "Samples were likely lost before the first of them; cut the capture there"
        if wrong[len(wrong) - size :].all() and not wrong[:size].any()
        else "The users' phases may turn, as under a frequency offset or motion, which a grid (SlotReceiver) follows; "
        "or they are not aligned with the capture, or others send at the same time"
    )
    return [
        f"the {what} {named}{' and more' * (len(edges) > MOST_NAMED)} do not fit the model, with a misfit of "
        f"{10 * np.log10(np.median(misfits[wrong])):+.0f} dB. {cause}"
    ]
