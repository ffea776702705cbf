"""Plain float64 versions of what the kernels compute, written from the formulas and nothing else."""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, softmax


def mills(x):
    with np.errstate(over="ignore"):
        return np.sqrt(2 / np.pi) / erfcx(-x / np.sqrt(2))


def cells(r, quantizer):
    """The edges of each real sample's cell, (P, 2N) interleaved."""
    edges = np.r_[-np.inf, quantizer.thresholds, np.inf]
    values = np.ascontiguousarray(r, complex).view(float)
    index = abs(values[..., None] - quantizer.levels).argmin(axis=-1)
    return edges[index], edges[index + 1]


def truncated(lower, upper):
    """Mean, one minus the variance, and log-mass of a standard Gaussian on [lower, upper]."""
    flip = np.where(lower > -upper, -1, 1)
    a, b = np.minimum(flip * lower, flip * upper), np.maximum(flip * lower, flip * upper)
    log_mass = log_ndtr(b) + np.log1p(-np.exp(log_ndtr(a) - log_ndtr(b)))
    at_a, at_b = (np.exp(-(x**2) / 2 - log_mass) / np.sqrt(2 * np.pi) for x in (a, b))
    mean = at_a - at_b
    return flip * mean, mean**2 + np.where(np.isinf(b), 0, b) * at_b - np.where(np.isinf(a), 0, a) * at_a, log_mass


def signal(h, receiver):
    return np.outer(receiver.pilots, receiver.responses(len(h)) * h)


def steps(h, r, receiver):
    """`truncated` for every sample around the noiseless signal of h."""
    deviation, b = np.sqrt(receiver.noise_var / 2), (signal(h, receiver) + receiver.offsets(len(h))).view(float)
    return truncated(*((edge - b) / deviation for edge in cells(r, receiver.quantizer)))


def e_step(h, r, receiver):
    """Aᴴ E[y | r, h]."""
    y = signal(h, receiver) + np.sqrt(receiver.noise_var / 2) * steps(h, r, receiver)[0].view(complex)
    return receiver.responses(len(h)).conj() * (receiver.pilots.conj() @ y)


def real_form(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def real_samples(values):
    """Interleaved (P, 2N) in the order of the rows of `real_form(A)`."""
    return np.r_[values[:, ::2].ravel(), values[:, 1::2].ravel()]


def sensing(receiver, n):
    return np.kron(receiver.pilots[:, None], np.diag(receiver.responses(n)))


def derivatives(h, r, receiver):
    """The gradient of log p(r | h) in (Re h, Im h), and minus its Hessian."""
    slope, curvature, _ = map(real_samples, steps(h, r, receiver))
    a = real_form(sensing(receiver, len(h))) / np.sqrt(receiver.noise_var / 2)
    return a.T @ slope, (a.T * curvature) @ a


def wiener(covariance, shift):
    return np.linalg.solve(covariance + shift * np.eye(len(covariance)), covariance)


def root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def em(covariance, r, receiver, amplitude, tol=1e-3, max_iter=1000):
    """The paper's Algorithm 1. Returns the estimate and the iterations."""
    energy = np.vdot(receiver.pilots, receiver.pilots).real
    m_step = wiener(covariance, receiver.noise_var / energy) / energy
    h = (amplitude if receiver.quantizer.is_sign else 1) * receiver.pilots.conj() @ r / energy
    for n_iter in range(1, max_iter + 1):  # noqa: B007
        previous, h = h, m_step @ e_step(h, r, receiver)
        if np.linalg.norm(h - previous) <= tol * np.linalg.norm(previous):
            break
    return h, n_iter


def map_point(covariance, r, receiver):
    """Newton's method in whitened coordinates, with halved steps."""
    n, basis = len(covariance), real_form(root(covariance))

    def channel(w):
        return (basis @ w)[:n] + 1j * (basis @ w)[n:]

    def objective(w):
        return w @ w - steps(channel(w), r, receiver)[2].sum()

    w = np.zeros(2 * n)
    for _ in range(200):
        gradient, hessian = derivatives(channel(w), r, receiver)
        step = np.linalg.solve(basis.T @ hessian @ basis + 2 * np.eye(2 * n), basis.T @ gradient - 2 * w)
        while objective(w + step) > objective(w) + 1e-9:
            step /= 2
        w += step
        if np.linalg.norm(step) < 1e-9:
            break
    return channel(w)


def ep(covariance, r, receiver):
    """Expectation propagation under one Gaussian. Returns the mean and the variance of each coefficient."""
    n, basis = len(covariance), real_form(root(covariance)) / np.sqrt(2)
    a, noise = real_form(sensing(receiver, n)) @ basis, receiver.noise_var / 2
    offsets = np.array(receiver.offsets(n)).copy(order="C").view(float)
    lower, upper = (real_samples(edge - offsets) for edge in cells(r, receiver.quantizer))
    tau, rho = np.zeros((2, len(a)))
    for _ in range(100):
        posterior = np.linalg.inv(np.eye(2 * n) + (a.T * tau) @ a)
        w = posterior @ (a.T @ rho)
        variance = np.sum((a @ posterior) * a, axis=1)
        cavity = 1 / (1 / variance - tau)
        centre, deviation = cavity * (a @ w / variance - rho), np.sqrt(cavity + noise)
        shift, curvature, _ = truncated((lower - centre) / deviation, (upper - centre) / deviation)
        mean, variance = centre + cavity * shift / deviation, cavity - (cavity / deviation) ** 2 * curvature
        tau, rho = (tau + 1 / variance - 1 / cavity) / 2, (rho + mean / variance - centre / cavity) / 2
    h, variance = basis @ w, np.sum((basis @ posterior) * basis, axis=1)
    return h[:n] + 1j * h[n:], variance[:n] + variance[n:]


def arcsine(covariance, receiver):
    """C_r and the Bussgang gains of one-bit observations."""
    c = np.kron(np.outer(receiver.pilots, receiver.pilots.conj()), covariance)
    c += receiver.noise_var * np.eye(len(c))
    scale = c.diagonal().real ** -0.5
    c = c * np.outer(scale, scale)
    np.fill_diagonal(c, 1)
    return 2 / np.pi * (np.arcsin(c.real) + 1j * np.arcsin(c.imag)), np.sqrt(2 / np.pi) * scale


def log_density(x, covariance):
    """log CN(x; 0, C) + N log π."""
    return -np.linalg.slogdet(covariance)[1] - np.vdot(x, np.linalg.solve(covariance, x)).real


def responsibilities(prior, r, receiver):
    return softmax(
        np.log(prior.weights) + [log_density(r.ravel(), arcsine(c, receiver)[0]) for c in prior.covariances()]
    )


def blmmse(prior, r, receiver):
    estimates = []
    for covariance in prior.covariances():
        c_r, gains = arcsine(covariance, receiver)
        estimates.append(
            covariance @ sensing(receiver, len(covariance)).conj().T @ (gains * np.linalg.solve(c_r, r.ravel()))
        )
    return responsibilities(prior, r, receiver) @ estimates


def gamp(r, receiver, n_iter, damping, least_variance):
    """EM-GM-GAMP with the matrix A = a ⊗ Fᴴ written out, for a channel of unit power."""
    n = r.shape[1]
    inverse_dft = np.fft.ifft(np.eye(n), norm="ortho")
    a, (lower, upper) = sensing(receiver, n) @ inverse_dft, (edge.ravel() for edge in cells(r, receiver.quantizer))
    weights, variances = np.full(4, 0.25), np.array([0, 10, 100, 1000]) * 4 / 1110
    x, x_bar, s, variance, information = np.zeros(n), np.zeros(n), np.zeros(len(a)), 1.0, 0.0
    for step in range(n_iter):
        share = damping if step else 1.0
        uncertainty = np.sum(abs(a) ** 2, axis=1) * max(variance, least_variance)
        p, deviation = (
            (a @ x - uncertainty * s).view(float),
            np.repeat(np.sqrt((uncertainty + receiver.noise_var) / 2), 2),
        )
        slope, curvature, _ = truncated((lower - p) / deviation, (upper - p) / deviation)
        s = s + share * ((slope / deviation / 2).view(complex) - s)
        information += share * (
            abs(a[:, 0]) ** 2 @ (curvature / deviation**2).reshape(-1, 2).sum(axis=1) / 4 - information
        )
        pseudo, noisy = x_bar + a.conj().T @ s / information, variances[:, None] + 1 / information
        member = softmax(np.log(weights[:, None] / noisy) - abs(pseudo) ** 2 / noisy, axis=0)
        gain = variances[:, None] / noisy
        x, second = np.sum(member * gain, axis=0) * pseudo, member * (abs(gain * pseudo) ** 2 + gain / information)
        variance += damping * (np.mean(second.sum(axis=0) - abs(x) ** 2) - variance)
        weights, variances = member.mean(axis=1), second.sum(axis=1) / member.sum(axis=1)
        variances /= weights @ variances
        x_bar = x_bar + damping * (x - x_bar)
    return inverse_dft @ x


def message_passing(covariance, r, receiver, n_iter=40):
    """Damped expectation propagation for several users of one Gaussian, with one variance for each."""
    pilots, n, users = receiver.pilots, len(covariance), receiver.n_users
    gram, v = pilots.conj().T @ pilots, np.full(users, np.trace(covariance).real / n)
    prior_mean, mean, cavity = (
        np.zeros((users, n), complex),
        np.zeros(r.shape, complex),
        v @ gram.diagonal().real / len(r),
    )
    for _ in range(n_iter):
        spread = cavity + max(receiver.noise_var, 0.15 * cavity)
        deviation = np.sqrt(spread / 2)
        slope, curvature, _ = truncated(
            *((edge - mean.view(float)) / deviation for edge in cells(r, receiver.quantizer))
        )
        curvature = curvature.mean() / spread
        precision = curvature / (1 - cavity * curvature)
        pseudo = mean + deviation * slope.view(complex) / spread / curvature
        inverse = np.linalg.inv(precision * gram + np.diag(1 / v))
        joint = inverse @ (precision * pilots.conj().T @ pseudo + prior_mean / v[:, None])
        noises = 1 / (1 / inverse.diagonal().real - 1 / v)
        z = noises[:, None] * (joint / inverse.diagonal()[:, None] - prior_mean / v[:, None])
        filters = np.linalg.solve(covariance + noises[:, None, None] * np.eye(n), covariance[None])
        h, variance = np.einsum("unm,um->un", filters, z), noises[:, None] * np.einsum("unn->un", filters).real
        v = 1 / (1 / variance.mean(axis=1) - 1 / noises)
        prior_mean = v[:, None] * (h / variance.mean(axis=1, keepdims=True) - z / noises[:, None])
        inverse = np.linalg.inv(precision * gram + np.diag(1 / v))
        signal = pilots @ inverse @ (precision * pilots.conj().T @ pseudo + prior_mean / v[:, None])
        doubt = np.trace(inverse @ gram).real / len(r)
        cavity = 1 / (1 / doubt - precision)
        mean = (mean + cavity * (signal / doubt - precision * pseudo)) / 2
    return h, variance


def joint_em(covariance, r, receiver, amplitude, tol=1e-3):
    """Algorithm 1 with A = S ⊗ I and the covariance of all users, for signs."""
    a, signs, deviation = (
        np.kron(receiver.pilots, np.eye(r.shape[1])),
        np.sign(r.ravel().view(float)),
        (receiver.noise_var / 2) ** 0.5,
    )
    m_step = (
        np.linalg.solve(covariance @ a.conj().T @ a + receiver.noise_var * np.eye(len(covariance)), covariance)
        @ a.conj().T
    )
    h = amplitude * np.linalg.pinv(a) @ r.ravel()
    for n_iter in range(1, 1001):  # noqa: B007
        b = (a @ h).view(float)
        previous, h = (
            h,
            m_step
            @ (b + deviation * signs * (2 / np.pi) ** 0.5 / erfcx(-signs * b / deviation / 2**0.5)).view(complex),
        )
        if np.linalg.norm(h - previous) <= tol * np.linalg.norm(previous):
            break
    return h, n_iter


def matched_point(covariance, r, receiver):
    """The root of w (m − G(h)) = C⁻¹h for one user's signs, with the exact G, by damped fixed-point steps."""
    deviation, a, c = np.sqrt(receiver.noise_var / 2), receiver.pilots, receiver.responses(r.shape[1])
    signs, h = np.sign(r.astype(complex).view(float)).view(complex), np.zeros(r.shape[1], complex)
    shift = receiver.noise_var / (np.sum(abs(a) ** 2) * abs(c).max() ** 2)
    smoother = wiener(covariance, shift)
    for _ in range(500):
        x = np.ascontiguousarray(np.outer(a, c * h)).view(float) / deviation
        weight = np.mean(np.exp(-(x**2) / 2)) / np.sqrt(2 * np.pi) / (2 * np.mean(ndtr(x) * ndtr(-x)))
        slope = weight * c.conj() * (a.conj() @ (signs - (2 * ndtr(x) - 1).view(complex))) / (2 * deviation)
        h = smoother @ (h + shift * slope)
    return h
