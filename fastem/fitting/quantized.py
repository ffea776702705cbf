"""Learn a mixture from quantized observations alone, by covariance recovery."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array, Seed
from fastem.engine.calls.statistics import matched_filter
from fastem.engine.tables.likelihood import unit_pilots
from fastem.fitting.data import Channels
from fastem.fitting.learners import FLOOR, LEARNERS
from fastem.fitting.mixture import Schedule, fit
from fastem.model.lags import Shape
from fastem.model.laws import law_of, observation_covariance
from fastem.model.receiver import Receiver
from fastem.priors.covariance import STRUCTURES, Full
from fastem.priors.mixture import GaussianMixture

PILOT_SUBSET = 12  # enough pairs of pilots to average the law's nonlinear remainder over
INVERSION_STEPS = 6
PROJECTION_ROUNDS = 5
MIN_SENSITIVITY = 0.003  # d log E|y|² / d log power, below which the power cannot be told


class Recovery:
    """The covariance of the matched filter y = Aᴴr / ‖a‖ as a function of the channel's, and its inverse."""

    def __init__(self, receiver: Receiver) -> None:
        norm = float(np.linalg.norm(receiver.pilots))
        self.pilots, self.noise, self.law = (
            unit_pilots(receiver),
            receiver.noise_var / norm**2,
            law_of(receiver.quantizer, norm),
        )
        self.subset = self.pilots[np.unique(np.linspace(0, len(self.pilots) - 1, PILOT_SUBSET).round().astype(int))]
        self.powers = self.noise * len(self.pilots) * np.logspace(-4, 7, 221)
        outputs = [
            observation_covariance(self.law, np.full((1, 1), power), self.pilots, self.noise) for power in self.powers
        ]
        self.outputs = np.maximum.accumulate([(self.pilots.conj() @ c @ self.pilots).real for c in outputs])

    def power(self, output: Array) -> Array:
        """The channel power that gives this E|y|²."""
        return np.exp(np.interp(output, self.outputs, np.log(self.powers)))

    def identifiable(self, output: float) -> bool:
        """Whether E|y|² still moves with the power here. Weak signals count as identifiable: they are near zero."""
        slopes = np.gradient(np.log(self.outputs), np.log(self.powers))
        power = float(self.power(np.array(output)))
        return bool(
            slopes.max() > MIN_SENSITIVITY
            and (power < self.powers[slopes.argmax()] or np.interp(power, self.powers, slopes) > MIN_SENSITIVITY)
        )

    def channel(self, measured: Array, powers: Array) -> Array:
        """Solve for C with this diagonal, entry by entry, by a damped fixed-point iteration."""
        first, second = np.triu_indices(len(powers), 1)
        gains = self.law.moments(np.outer(powers, abs(self.pilots) ** 2) + self.noise)[1] @ abs(self.pilots) ** 2
        linear, bound = gains[first] * gains[second], np.sqrt(powers[first] * powers[second])
        variances = np.outer(powers, abs(self.subset) ** 2) + self.noise
        pairs, own = np.outer(self.subset, self.subset.conj()), self.law.moments(variances)[1]
        weights = pairs.conj().ravel() / np.sum(abs(self.subset) ** 2) ** 2
        entries = measured[first, second] / linear
        for _ in range(INVERSION_STEPS if self.law.is_exact else 1):
            entries *= bound / np.maximum(abs(entries), bound)
            unquantized = entries[:, None, None] * pairs
            quantized = self.law.cross(unquantized, variances[first, :, None], variances[second, None])
            remainder = (quantized - own[first, :, None] * own[second, None] * unquantized).reshape(
                len(entries), pairs.size
            ) @ weights
            entries += (0.7 if self.law.is_exact else 1.0) * ((measured[first, second] - remainder) / linear - entries)
        result = np.diag(powers).astype(complex)
        result[first, second], result[second, first] = entries, entries.conj()
        return result


def fit_gmm_quantized(
    r: ArrayLike,
    receiver: Receiver,
    n_components: int = 64,
    structure: str = "toeplitz",
    seed: Seed = 0,
    max_iter: int = 100,
    tol: float = 1e-3,
    *,
    power: float | None = None,
    array_shape: Shape | None = None,
    progress: bool = False,
    threads: int | None = None,
) -> GaussianMixture:
    """Learn a mixture of channels from observations (T, P, N), or packed bits, of a known receiver.

    A mixture is fitted to the matched filter's outputs. Each component's covariance is then taken
    back through the quantizer's law and the noise, and onto the structure.

    Signs show the channel's power only through the noise that makes pilots disagree: not at all
    with one pilot, and hardly at high SNR. Pass the mean `power` then; without it 1 is assumed,
    with a warning. Every component gets that power. The other arguments are those of `fit_gmm`,
    and the `fit_report` is that of the mixture of filter outputs.
    """
    checks.instance("receiver", receiver, Receiver, "a Receiver")
    power = None if power is None else checks.positive("power", power)
    if receiver.row_shape:
        raise ValueError(
            f"receiver has {'taps' if receiver.n_taps else 'users'}; expected one user and no taps. Estimate the "
            f"channels with a white_prior, and give them to {'fit_wideband' if receiver.n_taps else 'fit_gmm'}"
        )
    if receiver.n_antennas and (
        receiver.offsets(receiver.n_antennas).any() or (receiver.responses(receiver.n_antennas) != 1).any()
    ):
        raise ValueError(
            "receiver has an offset or a response; expected an ideal one, or fit_gmm on estimated channels"
        )
    kind, schedule = (
        LEARNERS[checks.one_of("structure", structure, LEARNERS)],
        Schedule(max_iter, tol, progress, threads),
    )
    y = matched_filter(r, receiver, None if array_shape is None else int(np.prod(array_shape)))
    shape, recovery = checks.array_shape(array_shape, y.shape[1]), Recovery(receiver)
    seen = fit(Channels(y, path_loss=False, quiet=True), n_components, lambda: kind(shape), schedule, seed)
    if power is None and not recovery.identifiable(seen.power):
        warnings.warn(
            "these observations do not show the channel's power, so 1 is assumed; pass power= (--power)", stacklevel=2
        )
        power = 1.0
    matrices = []
    for measured in seen.covariances():
        outputs = measured.diagonal().real
        known = power or (None if recovery.identifiable(outputs.max()) else float(recovery.power(np.array(seen.power))))
        matrices.append(recovery.channel(measured, np.full(len(outputs), known) if known else recovery.power(outputs)))

    values, vectors = np.linalg.eigh(matrices)
    samples = (vectors * np.maximum(values, 0)[:, None]) @ vectors.conj().swapaxes(1, 2)
    parts = STRUCTURES[structure].project(samples, shape)
    if structure == "toeplitz":  # averaging along diagonals does not keep a matrix definite
        learner = LEARNERS[structure](shape)
        for _ in range(PROJECTION_ROUNDS):
            parts = learner.fit(samples.copy(), 100 * FLOOR * Full(shape, samples).powers(), True)
    return GaussianMixture(seen.weights, parts, seen.fit_report)
