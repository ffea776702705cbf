"""The posterior over a channel's gain g, under a log-normal prior."""

import math

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import dot
from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.output.statistic import Statistic
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Ints, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Table, virtual

AUTO = -1e300  # in place of a gain: infer it. FASTEM_AUTO_GAIN of fastem.h
SETTLED = 0.25  # a change of log g that is not worth another solve: 1 dB, which costs under 0.05 dB
SEARCH_STEPS = 8
SCORING_STEPS = 6
VISIBLE = 10.0  # the SNR of a sample up to which the statistic alone shows the power of signs


@kernel
def posterior(
    centre: float,
    variance: float,
    energy: float,
    signal: float,
    noise: float,
    dof: float,
    doubt: float,
    relative: float,
) -> tuple[float, float]:
    """The mode and variance of t ~ N(centre, variance), given an energy of `dof` terms with the mean signal·eᵗ + noise.

    The signal's own energy is taken as known to a relative variance of `doubt`, so eᵗ is the power that
    this very channel has. Past three deviations the prior's tails are exponential, so that data in other
    units can overrule it.
    """
    t = math.log(max(energy - noise, noise / math.sqrt(dof), 1e-30) / signal)
    information, reach = 0.0, 3 * math.sqrt(variance)
    for _ in range(SCORING_STEPS):
        part = signal * math.exp(t)
        share, excess = part / (part + noise), energy / (part + noise) - 1
        weight = share / ((1 - share * share) / dof + doubt * share * share)
        information = weight * share + 1 / variance
        # Where noise hides the channel, `relative` weighs each gain by 1/g, for the least error over its power.
        pull = min(max(t - centre, -reach), reach) / variance + relative * (1 - share)
        step = (weight * excess - pull) / (information + weight * abs(excess))
        t += min(max(step, -2.0), 2.0)
        if abs(step) < 0.02:
            break
    return t, 1 / information


class Gauge(Table):
    """Finds one user's gain as far as the statistic shows it, with log g ~ N(centre, variance)."""

    statistic: Statistic
    centre: float
    variance: float

    @virtual
    def move(self, slot: Slot, change: float, z: Reals) -> None:
        """Add `change` to log g, and form the statistic anew."""
        self.statistic.likelihood.set_gain(slot, slot.gain * math.exp(change))
        self.statistic.form(slot, z)

    def ceiling(self, slot: Slot, snr: float) -> float:
        """The change of log g that brings a sample to this SNR; infinite if known thresholds show the length."""
        adc = self.statistic.likelihood.adc
        if adc.level:
            return math.inf
        return math.log(snr * adc.n_pilots * (slot.noise_var + adc.offset * adc.offset)) - 2 * math.log(slot.unit)

    @virtual
    def search(self, slot: Slot, z: Reals) -> None:
        """Match the statistic's energy, coming from below: signs of a strong channel look like those of any other."""
        count, size = self.statistic.likelihood.adc.n_antennas, 2 * self.statistic.likelihood.pilots.width
        self.move(slot, min(self.centre, self.ceiling(slot, 1.0)), z)
        for _ in range(SEARCH_STEPS):
            energy, centre = dot(z, z, size), self.centre - math.log(slot.gain)
            change = posterior(centre, self.variance, energy, count, count * slot.spread, count, 1 / count, 1.0)[0]
            change = min(change, self.ceiling(slot, VISIBLE))
            slot.e_flops += flops.dot(size)
            if abs(change) < SETTLED / 2:
                break
            self.move(slot, change, z)


class Gains(Table):
    """Takes the caller's gains, and gives back those that were found."""

    likelihood: Likelihood

    @virtual
    def begin(self, slot: Slot, gains: Doubles, z: Reals) -> int:
        """Normalise to the gains, which may all be AUTO. Returns whether the samples are outputs of the quantizer."""
        raise NotImplementedError

    @virtual
    def report(self, slot: Slot, gains: Doubles, components: Ints) -> None:
        """Write each user's gain and each row's component."""
        raise NotImplementedError


class OneGain(Gains):
    """One row has a statistic z, which the selection then sees."""

    gauge: Gauge

    def begin(self, slot: Slot, gains: Doubles, z: Reals) -> int:
        """Also form the statistic."""
        if not self.likelihood.set_gain(slot, 1.0 if slot.inferring else gains[0]):
            return 0
        if slot.inferring:
            self.gauge.search(slot, z)
        else:
            self.gauge.statistic.form(slot, z)
        return 1

    def report(self, slot: Slot, gains: Doubles, components: Ints) -> None:
        """The slot holds both."""
        gains[0], components[0] = slot.gain, slot.component
