"""The detector and the data-aided round for signs, in plain float64 with dense matrices and no tables."""

from itertools import product

import numpy as np
from scipy.special import log_ndtr, logsumexp, softmax
from scipy.stats import norm

import fastem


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


def by_user(x):
    """Sums over the items and both axes, for each real unknown."""
    return np.repeat(x.reshape(len(x), -1, 2).sum(axis=(0, 2)), 2)


class Narrowband:
    def __init__(self, r, h, noise_var, errors):
        self.signs, self.a, self.noise, self.errors = np.sign(r.view(float)), real_matrix(h), noise_var, errors
        self.precision = self.pull = np.zeros(self.signs.shape)

    def refit(self, mean, covariance, first):
        x, m = mean @ self.a.T, np.einsum("ni,sij,nj->sn", self.a, covariance, self.a)
        energies = (mean**2 + np.einsum("sii->si", covariance) / 2).reshape(len(x), -1, 2).sum(axis=2)
        noise, taken = self.noise + np.repeat(energies @ self.errors, 2, axis=1), 1.0 if first else 0.7
        cavity, score = m / np.maximum(1 - self.precision * m, 0.2), self.pull - self.precision * x
        slope, c = probit(self.signs, x - cavity * score, cavity + noise)
        step = taken / np.maximum(1 - c * cavity, 0.2)
        self.precision = (1 - taken) * self.precision + c * step
        self.pull = score + (slope - score) * step + self.precision * x
        return np.einsum("ni,sn,nj->sij", self.a, self.precision, self.a), self.pull @ self.a


class Ofdm:
    def __init__(self, r, h, noise_var, errors):
        self.signs, self.a = np.sign(r.view(float)), real_matrix(np.fft.fft(h, len(r), axis=1).swapaxes(0, 1).copy())
        self.noise, self.power = (np.repeat(x, 2) for x in (noise_var + errors.sum(0), np.sum(abs(h) ** 2, (0, 1))))
        self.weights = 1 / (self.noise + (np.pi / 2 - 1) * (self.noise + self.power))
        self.gram, self.gamma, self.pull = np.einsum("kni,n,knj->kij", self.a, self.weights, self.a), 0.0, 0.0

    def refit(self, mean, covariance, first):
        x = np.fft.ifft(np.einsum("kni,ki->kn", self.a, mean).copy().view(complex), axis=0, norm="ortho").view(float)
        m = self.power * np.sum(covariance * self.gram) / np.einsum("kii->", self.gram)
        cavity = m / np.maximum(1 - self.gamma * self.weights * m, 0.05)
        centre, variance = x - cavity * (self.pull - self.gamma * self.weights * x), cavity + self.noise
        slope, c = probit(self.signs, centre, variance)
        taken = 1.0 if first else 0.7 * min(np.sum(c * variance) / np.sum(2 * slope**2 * variance), 1)
        c, power = np.repeat(c.reshape(len(c), -1, 2).mean(axis=(0, 2)), 2), self.power + self.noise
        gamma = power @ (c / (1 - c * cavity)) / (power @ self.weights)
        self.pull = (1 - taken) * self.pull + taken * (slope + gamma * self.weights * (centre + cavity * slope))
        self.gamma += taken * (gamma - self.gamma)
        spectra = np.fft.fft(self.pull.view(complex), axis=0, norm="ortho").view(float)
        return self.gamma * self.gram, np.einsum("kni,kn->ki", self.a, spectra)


class Frame:
    """The constellation's sites, and the messages p and k."""

    def __init__(self, link, shape, n_passes):
        self.link, self.precision, self.pull = link, np.ones(shape), np.zeros(shape)
        self.mean, self.covariance = np.zeros(shape), np.broadcast_to(np.eye(shape[1]), (*shape, shape[1]))
        for i in range(n_passes):
            self.refit(not i)

    def condition(self):
        self.covariance = np.linalg.inv(self.hessian + self.precision[..., None] * np.eye(self.mean.shape[1]))
        self.mean = np.einsum("sij,sj->si", self.covariance, self.natural + self.pull)

    def refit(self, first):
        self.hessian, self.natural = self.link.refit(self.mean, self.covariance, first)
        self.condition()
        variances = np.einsum("sii->si", self.covariance)
        self.p, self.k = 1 / variances - self.precision, self.mean / variances - self.pull

    def propagate(self, gain, excess, q, snr):
        last = 0.0
        for _ in range(7):
            p, k, keep = self.p, self.k, 1 / (1 + self.p * excess)
            mean, variance = denoise(p * keep * gain**2, k * keep * gain, q)
            mean, variance = (mean * gain + k * excess) * keep, (variance * keep * gain**2 + excess) * keep
            if np.mean((mean - last) ** 2) < max(1e-4, 0.06 * variance.mean() / 2 / (1 + snr)):
                return
            site, last = np.maximum(np.minimum(1 / np.maximum(variance, 1 / 500) - p, p), 0.5), mean
            self.precision, self.pull = (self.precision + site) / 2, (self.pull + mean * (site + p) - k) / 2
            self.condition()
            self.refit(False)


def fit(p, k, gain, excess, firmness, q):
    """EM for each user's gain and excess."""
    for _ in range(4):
        weight, y = 1 / (1 / p + excess), k / p
        mean, variance = denoise(weight * gain**2, weight * y * gain, q)
        mass = by_user(weight**2)
        found = by_user(weight**2 * (2 * (y - gain * mean) ** 2 + variance * gain**2 - 1 / p)) / mass
        excess = np.maximum(found - 2 / mass / np.maximum(found, 1e-30), 0) * (found > 0)
        gain = (by_user(weight * y * mean) + firmness) / (by_user(weight * (mean**2 + variance / 2)) + firmness)
    return gain, excess


def messages(r, h, noise_var, err_var, q, linear=False):
    """The frames, p, k, the gains and the excesses of up to 128 symbols (S, N), or of one OFDM symbol."""
    r, h, users = r.astype(complex), h.astype(complex), len(h)
    errors = err_var.reshape(users, -1, h.shape[-1]).sum(axis=1)
    firmness = np.repeat(1 / (0.2 * errors.sum(1) / np.sum(abs(h.reshape(users, -1)) ** 2, 1) + 1e-4), 2)
    errors = errors * (1 - h.shape[-1] / (2 * h.size))
    parts = [(Ofdm, r)] if h.ndim == 3 else [(Narrowband, r[s : s + 16]) for s in range(0, len(r), 16)]
    frames = [Frame(kind(x, h, noise_var, errors), (len(x), 2 * users), 1 if linear else 3) for kind, x in parts]
    snr, gain, excess = np.sum(abs(h) ** 2) / (noise_var * h.shape[-1] + errors.sum()), 1.0, 0.0

    def joined():
        return np.concatenate([f.p for f in frames]), np.concatenate([f.k for f in frames])

    if not linear:
        gain, excess = fit(*joined(), gain, excess, firmness, q)
        for frame in frames:
            frame.propagate(gain, excess, q, snr)
        gain, excess = fit(*joined(), gain, excess, firmness, q)
    return frames, *joined(), gain, excess


def detect(r, h, noise_var, err_var, q, linear=False):
    """LLRs (items, U, q)."""
    _, p, k, gain, excess = messages(r, h, noise_var, err_var, q, linear)
    return llrs(p * gain**2 / (1 + p * excess), k * gain / (1 + p * excess), q)


def data_slope(r, h, noise_var, err_var, q):
    """What a round adds to the pilots' slope in narrowband channels (U, N), and the soft symbols' Gram matrix."""
    frames, p, k, gain, excess = messages(r, h, noise_var, err_var, q)
    keep = 1 / (1 + p * excess)
    soft, variance = denoise(p * keep * gain**2, k * keep * gain, q)
    precision, pull = (np.concatenate([getattr(f.link, name) for f in frames]) for name in ("precision", "pull"))
    x, lean = soft.copy().view(complex), (variance * keep * gain / 2).reshape(len(r), -1, 2)
    residual, precision = (pull - precision * (x @ h).view(float)).view(complex), precision.reshape(len(r), -1, 2)
    along, across = (np.einsum("sua,sna->un", lean, own) for own in (precision, precision[..., ::-1]))
    return x.conj().T @ residual - along * h.real - 1j * across * h.imag, x.conj().T @ x


def enumerated(r, h, noise_var, q):
    """The exact LLRs (S, U, q) of narrowband signs, over all vectors of symbols."""
    bits = np.array(list(product((0, 1), repeat=len(h) * q)))
    clean = (fastem.modulate(bits.reshape(len(bits), len(h), q)) @ h).view(float) * np.sqrt(2 / noise_var)
    signs = r.astype(complex).view(float) > 0
    likelihoods = signs @ log_ndtr(clean).T + ~signs @ log_ndtr(-clean).T
    found = [logsumexp(likelihoods, 1, b) - logsumexp(likelihoods, 1, 1 - b) for b in bits.T]
    return np.stack(found, -1).reshape(len(r), len(h), q)
