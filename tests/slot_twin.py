"""A slot receiver for signs in plain float64: one dense linear map, and full expectation propagation.

It takes a white prior, a known noise, and grids whose symbols hold only pilots or only data, on all subcarriers.
"""

from types import SimpleNamespace

import numpy as np

import fastem
from tests import detector_twin, solver_twin


class Slot:
    def __init__(self, samples, grid, profile, noise_var):
        n_symbols, self.size, self.users = grid.pilots.shape
        starts = np.cumsum(grid.prefixes + self.size) - self.size
        self.r, self.times = samples[starts[:, None] + np.arange(self.size)].astype(complex), starts / self.size
        self.grid, self.profile, self.noise_var, self.q = grid, profile, noise_var, grid.bits_per_symbol.max()
        self.t = (self.times - self.times.mean()) / self.times.std()
        self.known, self.x = grid.pilots.any(axis=(1, 2)), np.array(grid.pilots)
        self.omega, self.all = np.zeros(self.users), np.arange(n_symbols)

    def turns(self):
        return np.exp(1j * np.outer(self.times - self.times[self.known.argmax()], self.omega))

    def estimate(self, symbols, slope):
        """The posterior of h₀ and h₁ from these symbols, as the taps (S, U, L, N) and their variance."""
        sent = np.fft.ifft(
            self.x * (self.turns() * np.exp(1j * self.grid.phases)[:, None])[:, None], axis=1, norm="ortho"
        )
        delayed = np.stack([np.roll(sent, tap, axis=1) for tap in range(len(self.profile))], axis=-1)
        matrix = np.stack([delayed, delayed * self.t[:, None, None, None]], axis=3)[symbols]
        variances, n = np.tile(np.r_[self.profile, slope * self.profile], self.users), self.r.shape[-1]
        receiver = SimpleNamespace(
            matrix=matrix.reshape(-1, len(variances)),
            noise_var=self.noise_var,
            quantizer=fastem.Quantizer.one_bit(),
            offsets=lambda n: np.zeros((1, n), complex),
            responses=np.ones,
        )
        output, zero = (
            solver_twin.Output(self.r[symbols].reshape(-1, n), receiver),
            np.zeros((len(variances), n), complex),
        )
        for _ in range(12):
            output.refit(*output.posterior(zero, variances), 1.0, 0.7)
        mean, covariance = output.posterior(zero, variances)
        h = (mean[:, : len(variances)] + 1j * mean[:, len(variances) :]).T.reshape(self.users, 2, -1, n)
        errors = np.einsum("nii->in", covariance).reshape(2, self.users, 2, -1, n).sum(axis=0)
        t = self.t[:, None, None, None]
        self.h, self.err_var = (
            (h[:, 0] + t * h[:, 1]) * self.turns()[..., None, None],
            errors[:, 0] + t**2 * errors[:, 1],
        )

    def messages(self, s, linear):
        h = self.h[s] * np.exp(1j * self.grid.phases[s])
        _, p, k, gain, excess = detector_twin.messages(self.r[s], h, self.noise_var, self.err_var[s], self.q, linear)
        return p * gain**2 / (1 + p * excess), k * gain / (1 + p * excess)

    def search(self):
        """The offsets under which the equalised symbols are the likeliest, by brute force."""
        trials, scores = np.linspace(-0.7, 0.7, 281), 0.0
        for s in self.all:
            p, k = self.messages(s, True)
            turned = (
                k.copy().view(complex)
                * np.exp(-1j * trials * (self.times[s] - self.times[self.known.argmax()]))[:, None, None]
            )
            if self.known[s]:
                scores += 2 * (turned * self.x[s].conj()).real.sum(axis=1)
            else:
                own = np.logaddexp.reduce(detector_twin.scores(p, turned.view(float), self.q), axis=-1)
                scores += own.reshape(len(trials), self.size, -1, 2).sum(axis=(1, 3))
        self.omega = trials[scores.argmax(axis=0)]


def receive(samples, grid, profile, noise_var, slope=0.015):
    """Each user's LLRs, the channels (S, U, L, N), their error variance, and the offsets in spacings."""
    slot = Slot(samples, grid, profile, noise_var)
    slot.estimate([slot.known.argmax()], 1e-9)
    slot.search()
    slot.estimate(slot.all[slot.known], slope)
    for s in (data := slot.all[~slot.known]):
        slot.x[s] = detector_twin.denoise(*slot.messages(s, False), slot.q)[0].copy().view(complex)
    slot.estimate(slot.all, slope)
    llr = np.fft.fftshift([detector_twin.llrs(*slot.messages(s, False), slot.q) for s in data], axes=1)
    return np.moveaxis(llr, 2, 0).reshape(slot.users, -1), slot.h, slot.err_var, slot.omega / (2 * np.pi)
