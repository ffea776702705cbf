"""A slot of pilots and data, from the caller's samples to the caller's LLRs."""

import math

from fastem_kernels.entry.c_entry import estimate
from fastem_kernels.entry.detection import Detection
from fastem_kernels.entry.pipeline import Pipeline
from fastem_kernels.entry.status import BAD_ARGUMENT, NOT_FINITE, OK
from fastem_kernels.runtime.memory import Bytes, Doubles, Reals, address_of
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Table, virtual
from fastem_kernels.solver.scoring import Scoring


class Uplink(Table):
    """A slot: estimate, detect, and `rounds` times estimate again from the soft symbols and detect again."""

    first: Pipeline
    aided: Pipeline  # the same, but for the solver's start and linear part
    detection: Detection
    scoring: Scoring
    rounds: int
    lengths: DoubleScratch
    factors: DoubleScratch  # of `Aided`

    @virtual
    def run(
        self,
        slot: Slot,
        r_pilots: Bytes,
        r: Bytes,
        layout: int,
        n_symbols: int,
        noise_var: float,
        gain: Doubles,
        llr: Reals,
        h: Reals,
        err_var: Reals,
    ) -> int:
        """Returns the status of the last estimate, or that of what fails. `gain` may be null."""
        if not address_of(err_var):
            return BAD_ARGUMENT
        status = estimate(self.first, slot, r_pilots, layout, noise_var, gain, h, err_var)
        unseen = self.scoring.doubt(slot)
        for left in range(self.rounds, -1, -1):
            if status <= 0:
                break
            detected = self.detection.run(slot, r, layout, n_symbols, noise_var, h, err_var, llr)
            if detected != OK:
                return detected
            if left == self.rounds and not self.pays(slot, h, err_var):
                return status
            if left:
                status = self.aided.solve(slot, h)
                status = status if status <= 0 or self.aided.error(slot, err_var) else NOT_FINITE
                self.hold_lengths(slot, h, left < self.rounds)
        if status > 0 and self.rounds:
            self.widen(slot, unseen, h, err_var)
        return status

    def pays(self, slot: Slot, h: Reals, err_var: Reals) -> bool:
        """Whether the estimate exceeds its error. Symbols that are detected under a worse one only fit the noise."""
        link, excess = self.detection.detector.link, 0.0
        for i in range(link.n_users * link.n_taps * link.n_antennas):
            excess += 1.0 * h[2 * i] * h[2 * i] + 1.0 * h[2 * i + 1] * h[2 * i + 1] - err_var[i]
        return excess > 0

    def hold_lengths(self, slot: Slot, h: Reals, again: bool) -> None:
        """Keep each user's length as the first round left it. Later symbols were detected under it, and repeat it."""
        link = self.detection.detector.link
        size = 2 * link.n_taps * link.n_antennas
        for u in range(link.n_users):
            own, length = h[u * size :], 0.0
            for i in range(size):
                length += 1.0 * own[i] * own[i]
            if not again:
                slot[self.lengths][u] = length
            for i in range(size * (again and length > 0)):
                own[i] *= math.sqrt(slot[self.lengths][u] / length)

    def widen(self, slot: Slot, unseen: float, h: Reals, err_var: Reals) -> None:
        """Add the error of each user's factor, at least what saturated signs hid from the first estimate.

        The detector is not told of it: it is no noise, and the detector fits the gain.
        """
        link = self.detection.detector.link
        size = link.n_taps * link.n_antennas
        for i in range(link.n_users * size):
            err_var[i] += max(slot[self.factors][i // size], unseen) * (
                1.0 * h[2 * i] * h[2 * i] + 1.0 * h[2 * i + 1] * h[2 * i + 1]
            )
