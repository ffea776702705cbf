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


def gain_step(prior, t, rows, powers, evidence, penalty, freedom, gains):
    """Fisher scoring of the common log-gain t, its variance, and MacKay's step of each row's log-gain, (U, L)."""
    totals, (slope, information) = powers.sum(axis=1, keepdims=True), evidence
    centre, variance = (
        prior.path_loss if gains is None else (np.log(gains)[:, None] - prior.fading() / 2, prior.fading())
    )
    pulls, t_var = (t + np.log(totals) - centre) / variance, 1 / (information + len(rows) / variance)
    firmness = 1 / (prior.delays.variances + MISMATCH)
    excess = penalty - freedom - pulls * powers / totals - (np.log(rows / totals) - prior.delays.centres) * firmness
    return (slope - pulls.sum()) * t_var, t_var, excess / ((penalty + freedom) / 2 + firmness)


def solve(prior, r, receiver, gains=None, n_iter=150, damping=0.4):
    """The estimate (U·L, N), each row's error variance, and the users' gains: inferred under path loss, or given."""
    users, n, output = receiver.n_users, r.shape[1], Output(r, receiver)
    t, t_var = prior.path_loss[0] if gains is None else 0.0, 0.0
    rows = np.outer(np.ones(users) if gains is None else gains, prior.delays.profile).ravel()
    count = len(rows)
    mean, variances = np.zeros((count, n), complex), rows.copy()
    for sweep in range(n_iter):
        evidence = output.refit(*output.posterior(mean, variances), prior.power * np.exp(t), damping)
        found, covariance = output.posterior(mean, variances)
        spread = np.einsum("nii->i", covariance).reshape(2, count).sum(axis=0) / n
        noises = 1 / (1 / spread - 1 / variances)
        z = mean + (found[:, :count].T + 1j * found[:, count:].T - mean) * (1 + noises / variances)[:, None]
        h, errors = map(np.array, zip(*map(denoise, [prior] * count, z, noises, rows), strict=True))
        errors = np.minimum(errors, 0.95 * noises)
        mean += damping * (z + (h - z) * (noises / (noises - errors))[:, None] - mean)
        variances += damping * (noises * errors / (noises - errors) - variances)
        powers = np.mean(abs(h) ** 2, axis=1) + errors
        if (gains is None or count > users) and sweep > 5:
            penalty, freedom = (h.conj() * (z - h)).real.sum(axis=1) / noises, n * errors / noises
            own, seen, *moments = (x.reshape(users, -1) for x in (rows, powers, penalty, freedom))
            step, t_var, moves = gain_step(prior, t, own, seen, evidence, *moments, gains)
            t, rows = t + damping * np.clip(step, -1, 1), rows * np.exp(damping * np.clip(moves.ravel(), -1, 1))
    length = np.sqrt(prior.power) * np.exp(t / 2 - 3 * t_var / 8 * (gains is None))
    err_var = length**2 * (errors + np.expm1(t_var / 4) * np.mean(abs(h) ** 2, axis=1))
    return length * h, err_var, np.exp(t) * powers.reshape(users, -1).sum(axis=1) if gains is None else gains
