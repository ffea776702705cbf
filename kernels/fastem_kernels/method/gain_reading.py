"""What the running MAP estimate says about the gain."""

import math

from fastem_kernels.method.descent import Descent
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import dot
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Table, virtual
from fastem_kernels.solver.gain import Gauge, posterior


class GainReading(Table):
    """The posterior of log g, from the energy zᴴWz of z = h + shift·C⁻¹h.

    Where the quantizer saturates, a longer channel has a flatter likelihood and so more room. That
    stretches the posterior mean beyond the MAP point. There the length also follows the assumed
    gain in part, and only the rest of a change of gain shows in the energy.
    """

    descent: Descent
    gauge: Gauge
    adaptive: int  # whether the selection makes a covariance to suit the observation's power

    @virtual
    def change(self, slot: Slot, shift: float, state: Reals, n_components: int) -> float:
        """Return the change of log g, and set the slot's `stretch`, `length_variance` and `unseen`."""
        prior, h, size = self.descent.prior, slot[self.descent.point], 2 * self.descent.width
        freedom, power = prior.freedom(slot, slot.component, shift, state), prior.power(slot, slot.component)
        penalty, count = self.descent.penalty(slot), prior.n_antennas
        firmness = self.descent.hold(slot) + penalty
        saturation = max(1 - (slot.noise * math.pi / 2 / slot.shift) ** 2, 0.0)
        slot.stretch = math.exp(saturation * min(freedom / firmness, 1.0) / 2)
        shown = max(1 - 2 * saturation * penalty / firmness, 0.25)
        energy = (dot(h, h, size) + shift * penalty) * slot.stretch * slot.stretch
        signal = max(count * power - shift * freedom, shift * freedom * freedom / count)  # tr WC
        signal /= power if self.adaptive else 1.0
        centre, doubt = self.gauge.centre - math.log(slot.gain), 1e-3 + 2 * saturation / firmness
        # The best of K components finds about log K more in pure noise than any one does.
        noise, dof = shift * (freedom + min(freedom, 1.0) * math.log(n_components)), max(freedom, 1.0)
        change, variance = posterior(
            centre * shown, self.gauge.variance * shown * shown, energy, signal, noise, dof, doubt, 1.0
        )
        # A channel below the noise's own scatter goes unseen, whatever its gain is taken to be.
        hidden = noise / (signal * math.exp(change) + noise)
        slot.unseen = min(noise / signal / math.sqrt(dof) * hidden**3 / 4, math.exp(centre + self.gauge.variance / 2))
        slot.length_variance = variance * (penalty / firmness / shown) ** 2
        slot.m_flops += flops.dot(size)
        return change / shown
