"""The error that white noise leaves out.

Signs see the length at each antenna far worse than its direction. Under a covariance of low rank some smooth changes
of length cost next to nothing, and e, a mean over antennas, does not show them. tr (H + C̄⁻¹)⁻¹ does. One probe ξ
estimates it as ξᴴ(H + C̄⁻¹)⁻¹ξ, and the same form under white noise takes most of the probe's own error away.
"""

import math

from fastem_kernels.linear.base import Linear
from fastem_kernels.numerics.algebra import combine, copy, dot
from fastem_kernels.numerics.fourier import times
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.simd import LANES, load, sqrt, store
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual
from fastem_kernels.solver.descent import Descent

ISOTROPIC = 0.8  # of the mean curvature: with more along h, the probe would add only its own noise
MAX_STEPS = 8
SOLVED = 0.003  # a squared step, over the sum of all so far


class SoftModes(Table):
    """ξ pushes on h, and `Descent` finds how far h gives way."""

    descent: Descent
    pattern: Reals  # planes of unit mean square and a flat spectrum
    push: Scratch

    @virtual
    def variance(self, slot: Slot, linear: Linear, h: Reals, probe: Reals, gradient: Reals) -> float:
        """The error beyond that of white noise, over ‖h‖². Overwrites all three arrays."""
        descent, size, push = self.descent, self.descent.size, slot[self.push]
        length = max(dot(h, h, size), 1e-30)
        if not self.saturated(slot, linear, h):
            return 0.0
        self.turn(h, linear.width, probe)
        copy(probe, push, size)
        descent.rows.precondition(slot, push, slot[descent.direction])
        white, moved = dot(probe, slot[descent.direction], size), 0.0
        # A push that moves h by a hundredth under white noise is far above rounding, and far below the step limit.
        answer = dot(slot[descent.direction], slot[descent.direction], size)
        strength, before = math.sqrt(length / max(answer, 1e-30)) / 100, dot(probe, h, size)
        descent.restart(slot)
        linear.gradient(slot, h, push)
        combine(-1.0, push, 1.0, h[size:], push, size)  # which cancels what the solver left
        combine(1.0, push, strength, probe, push, size)
        for _ in range(MAX_STEPS):
            linear.gradient(slot, h, gradient)
            combine(1.0, gradient, 1.0, push, gradient, size)
            change = descent.step(slot, linear, gradient, h)
            moved += change
            if change < SOLVED * moved:
                break
        return max((dot(probe, h, size) - before) / strength - white, 0.0) / (2 * length)

    def saturated(self, slot: Slot, linear: Linear, h: Reals) -> bool:
        """Whether the samples see the length of h clearly worse than white noise would."""
        size, sums, white = 2 * linear.width, slot[self.descent.products], 0.0
        linear.jump(slot, h)
        linear.curvatures(slot, h, h, h, sums)
        for i in range(linear.n_rows):
            white += dot(h[i * size :], h[i * size :], size) / slot[self.descent.rows.messages.noises][i]
        return sums[0] < ISOTROPIC * white

    def turn(self, h: Reals, width: int, probe: Reals) -> None:
        """Give the pattern the phases of h: its planes then lie along the length and across it."""
        for row in range(0, self.descent.size, 2 * width):
            for n in range(row, row + width, LANES):
                hr, hi = load(h, n), load(h, width + n)
                re, im = times(hr, hi, load(self.pattern, n), load(self.pattern, width + n))
                inverse = 1.0 / sqrt(hr * hr + hi * hi + 1e-30)
                store(probe, n, re * inverse)
                store(probe, width + n, im * inverse)
