"""The solver's equations in plain float64: damped expectation propagation with no shortcut. See docs/solver.md."""

import numpy as np
from scipy.special import softmax

from tests import twins

MISMATCH = 0.3


def denoise(prior, z, noise, gain):
    """The mixture's posterior mean and mean variance, for z = √gain · draw + white noise."""
    n = len(z)
    covariances = gain * prior.covariances() / prior.power
    weights = softmax(np.log(prior.weights) + [twins.log_density(z, c + noise * np.eye(n)) for c in covariances])
    filters = np.array([twins.wiener(c, noise) for c in covariances])
    mean = weights @ (filters @ z)
    within = noise * np.einsum("knn->k", filters).real
    return mean, weights @ (within + np.sum(abs(filters @ z - mean) ** 2, axis=1)) / n


class Output:
    """A site for each real sample of each antenna, (N, 2P), in the convention of real variances."""

    def __init__(self, r, receiver):
        n = r.shape[1]
        offsets = np.array(receiver.offsets(n), order="C").view(float)
        self.edges = [
            np.r_[e[:, ::2], e[:, 1::2]].T for e in (edge - offsets for edge in twins.cells(r, receiver.quantizer))
        ]
        self.a = np.array([twins.real_form(receiver.matrix * c) for c in receiver.responses(n)])
        self.precision, self.pull = np.zeros((2, n, 2 * len(r)))
        self.noise_var = receiver.noise_var

    def posterior(self, mean, variances):
        """Each antenna's mean and covariance, under a white prior for each row."""
        prior = 2 / np.tile(variances, 2)
        covariance = np.linalg.inv(np.einsum("ns,nsi,nsj->nij", self.precision, self.a, self.a) + np.diag(prior))
        natural = np.einsum("ns,nsi->ni", self.pull, self.a) + np.r_[mean.real, mean.imag].T * prior
        return np.einsum("nij,nj->ni", covariance, natural), covariance

    def refit(self, mean, covariance, power, damping):
        """Refit the sites for channels √power · V. Returns the cavities' slope and information in log(power)."""
        marginal = np.einsum("nsi,nij,nsj->ns", self.a, covariance, self.a) + 1e-300
        cavity = marginal / (1 - marginal * self.precision)
        centre = cavity * (np.einsum("nsi,ni->ns", self.a, mean) / marginal - self.pull)
        deviation = np.sqrt(cavity + self.noise_var / power / 2)
        lower, upper = ((edge / np.sqrt(power) - centre) / deviation for edge in self.edges)
        slope, curvature, _ = twins.truncated(lower, upper)
        share = cavity / deviation**2
        precision = curvature / deviation**2 / (1 - curvature * share)
        pull = precision * (centre + share * deviation * slope) + slope / deviation
        self.precision += damping * (precision - self.precision)
        self.pull += damping * (pull - self.pull)
        x = centre / deviation
        lever = x + share * np.where(-lower < upper, lower, upper)
        return np.sum(slope * x + share * (slope**2 - curvature)) / 2, np.sum(curvature * lever**2) / 4


def solve(prior, r, receiver, gains=None, n_iter=150, damping=0.4):
    """The estimate (U, N), each row's error variance, and the gains: inferred under the prior's path loss, or given."""
    users, n, output = receiver.n_users, r.shape[1], Output(r, receiver)
    centre, variance = prior.path_loss if gains is None else (0.0, np.inf)
    t, t_var, rows = centre, 0.0, np.ones(users) if gains is None else np.array(gains, float)
    mean, variances = np.zeros((users, n), complex), rows.copy()
    for sweep in range(n_iter):
        slope, information = output.refit(*output.posterior(mean, variances), prior.power * np.exp(t), damping)
        found, covariance = output.posterior(mean, variances)
        spread = np.einsum("nii->i", covariance).reshape(2, users).sum(axis=0) / n
        noises = 1 / (1 / spread - 1 / variances)
        z = mean + (found[:, :users].T + 1j * found[:, users:].T - mean) * (1 + noises / variances)[:, None]
        h, errors = map(np.array, zip(*map(denoise, [prior] * users, z, noises, rows), strict=True))
        errors = np.minimum(errors, 0.95 * noises)
        mean += damping * (z + (h - z) * (noises / (noises - errors))[:, None] - mean)
        variances += damping * (noises * errors / (noises - errors) - variances)
        powers = np.mean(abs(h) ** 2, axis=1) + errors
        if gains is None and sweep > 5:
            pulls, t_var = (t + np.log(powers) - centre) / variance, 1 / (information + users / variance)
            t += damping * np.clip((slope - pulls.sum()) * t_var, -1, 1)
            penalty, freedom = (h.conj() * (z - h)).real.sum(axis=1) / noises, n * errors / noises
            excess = penalty - freedom - pulls - np.log(rows / powers) / MISMATCH
            rows *= np.exp(damping * np.clip(excess / ((penalty + freedom) / 2 + 1 / MISMATCH), -1, 1))
    length = np.sqrt(prior.power) * np.exp(t / 2 - 3 * t_var / 8)
    err_var = length**2 * (errors + np.expm1(t_var / 4) * np.mean(abs(h) ** 2, axis=1))
    return length * h, err_var, np.exp(t) * powers if gains is None else gains
