"""The detector in plain float64, with dense matrices and no tables."""

from itertools import product

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax
from scipy.stats import norm

import fastem
from fastem_kernels.solver.detector import (
    FIT_STEPS,
    FITTED,
    FLATTEST,
    GAIN_PRECISION,
    NEGLIGIBLE,
    SETTLED,
    SHARPEST,
    TAKEN,
    WARM_UP,
)


def axis(q):
    """The labels and the levels of the real part."""
    labels = np.array(list(product((0, 1), repeat=q // 2)))
    return labels, fastem.modulate(np.repeat(labels, 2, axis=1)).real


def scores(p, k, q):
    return 2 * k[..., None] * axis(q)[1] - p[..., None] * axis(q)[1] ** 2


def denoise(p, k, q):
    weights, levels = softmax(scores(p, k, q), axis=-1), axis(q)[1]
    return weights @ levels, 2 * (weights @ levels**2 - (weights @ levels) ** 2)


def llrs(p, k, q):
    """(items, U, q) from messages (items, 2U)."""
    found = [logsumexp(scores(p, k, q), -1, b) - logsumexp(scores(p, k, q), -1, 1 - b) for b in axis(q)[0].T]
    return np.stack(found, -1).reshape(len(p), -1, 2, q // 2).swapaxes(2, 3).reshape(len(p), -1, q).clip(-10, 10)


def real_matrix(h):
    """(..., 2N, 2U) from (..., U, N)."""
    return np.stack([h, 1j * h], axis=-2).reshape(*h.shape[:-2], -1, h.shape[-1]).view(float).swapaxes(-1, -2)


def probit(signs, mean, variance):
    """The slope g and the curvature c, for twice the variance of a real sample."""
    scale = np.sqrt(2 / variance)
    x = signs * mean * scale
    ratio = np.exp(norm.logpdf(x) - log_ndtr(x))
    return signs * ratio * scale / 2, ratio * (ratio + x) / variance


class Narrowband:
    def __init__(self, r, h, noise):
        self.signs, self.a, self.noise = np.sign(r.view(float)), real_matrix(h), np.repeat(noise, 2)
        self.precision = self.pull = np.zeros(self.signs.shape)

    def refit(self, mean, covariance, taken):
        x, m = mean @ self.a.T, np.einsum("ni,sij,nj->sn", self.a, covariance, self.a)
        cavity, score = m / np.maximum(1 - self.precision * m, 0.05), self.pull - self.precision * x
        slope, c = probit(self.signs, x - cavity * score, cavity + self.noise)
        step = taken / np.maximum(1 - c * cavity, 0.05)
        self.precision = (1 - taken) * self.precision + c * step
        self.pull = score + (slope - score) * step + self.precision * x
        return np.einsum("ni,sn,nj->sij", self.a, self.precision, self.a), self.pull @ self.a


class Ofdm:
    def __init__(self, r, h, noise):
        self.signs, self.a = np.sign(r.view(float)), real_matrix(np.fft.fft(h, len(r), axis=1).swapaxes(0, 1).copy())
        self.noise, self.power = np.repeat(noise, 2), np.repeat(np.sum(abs(h) ** 2, axis=(0, 1)), 2)
        self.weights = 1 / (self.noise + (np.pi / 2 - 1) * (self.noise + self.power))
        self.gram, self.gamma, self.pull = np.einsum("kni,n,knj->kij", self.a, self.weights, self.a), 0.0, 0.0

    def refit(self, mean, covariance, taken):
        x = np.fft.ifft(np.einsum("kni,ki->kn", self.a, mean).copy().view(complex), axis=0, norm="ortho").view(float)
        m = self.power * np.sum(covariance * self.gram) / np.einsum("kii->", self.gram)
        cavity = m / np.maximum(1 - self.gamma * self.weights * m, 0.05)
        centre = x - cavity * (self.pull - self.gamma * self.weights * x)
        slope, c = probit(self.signs, centre, cavity + self.noise)
        c = np.repeat(c.reshape(len(c), -1, 2).mean(axis=(0, 2)), 2)
        gamma = self.power @ (c / np.maximum(1 - c * cavity, 0.05)) / (self.power @ self.weights)
        self.pull = (1 - taken) * self.pull + taken * (slope + gamma * self.weights * (centre + cavity * slope))
        self.gamma += taken * (gamma - self.gamma)
        spectra = np.fft.fft(self.pull.view(complex), axis=0, norm="ortho").view(float)
        return self.gamma * self.gram, np.einsum("kni,kn->ki", self.a, spectra)


def propagate(link, shape, q, max_passes, snr):
    precision, (pull, mean, soft) = np.ones(shape), np.zeros((3, *shape))
    covariance = identity = np.broadcast_to(np.eye(shape[1]), (*shape, shape[1]))

    def condition():
        covariance = np.linalg.inv(hessian + precision[..., None] * identity)
        return np.einsum("sij,sj->si", covariance, natural + pull), covariance

    for n_pass in range(1, max_passes + 1):
        hessian, natural = link.refit(mean, covariance, TAKEN if n_pass > 1 else 1.0)
        mean, covariance = condition()
        p, k = 1 / np.einsum("sii->si", covariance) - precision, mean / np.einsum("sii->si", covariance) - pull
        if WARM_UP <= n_pass < max_passes:
            last, (soft, variance) = soft, denoise(p, k, q)
            if np.mean((soft - last) ** 2) < max(SETTLED, NEGLIGIBLE * variance.mean() / 2 / (1 + snr)):
                break
            site = np.maximum(np.minimum(1 / np.maximum(variance, 1 / SHARPEST) - p, p), FLATTEST)
            precision, pull = (precision + site) / 2, (pull + soft * (site + p) - k) / 2
            mean, covariance = condition()
    return p, k


def fit(p, k, q):
    def total(x):
        return np.repeat(x.reshape(len(x), -1, 2).sum(axis=(0, 2)), 2)

    y, gain, excess = k / p, 1.0, 0.0
    for _ in range(FIT_STEPS):
        weight = 1 / (1 / p + excess)
        mean, variance = denoise(weight, weight * y / gain, q)
        excess = np.maximum(total(weight**2 * (2 * (y / gain - mean) ** 2 + variance - 1 / p)) / total(weight**2), 0)
        gain = (total(weight * y * mean) + GAIN_PRECISION) / (total(weight * (mean**2 + variance / 2)) + GAIN_PRECISION)
    return p / (1 + p * excess), k / (1 + p * excess) / gain


def detect(r, h, noise, q, max_passes=10):
    """LLRs (items, U, q) of signs: up to 128 narrowband symbols (S, N), or one OFDM symbol if h has taps."""
    r, h = r.astype(complex), h.astype(complex)
    frames = [(Ofdm, r)] if h.ndim == 3 else [(Narrowband, r[s : s + 16]) for s in range(0, len(r), 16)]
    snr = np.sum(abs(h) ** 2) / np.sum(noise * np.ones(h.shape[-1]))
    messages = [propagate(kind(part, h, noise), (len(part), 2 * len(h)), q, max_passes, snr) for kind, part in frames]
    p, k = map(np.concatenate, zip(*messages, strict=True))
    return llrs(*(fit(p, k, q) if len(r) >= FITTED and max_passes > 1 else (p, k)), q)


def enumerated(r, h, noise_var, q):
    """The exact LLRs (S, U, q) of narrowband signs, over all vectors of symbols."""
    bits = np.array(list(product((0, 1), repeat=len(h) * q)))
    clean = (fastem.modulate(bits.reshape(len(bits), len(h), q)) @ h).view(float) * np.sqrt(2 / noise_var)
    signs = r.astype(complex).view(float) > 0
    likelihoods = signs @ log_ndtr(clean).T + ~signs @ log_ndtr(-clean).T
    found = [logsumexp(likelihoods, 1, b) - logsumexp(likelihoods, 1, 1 - b) for b in bits.T]
    return np.stack(found, -1).reshape(len(r), len(h), q)
