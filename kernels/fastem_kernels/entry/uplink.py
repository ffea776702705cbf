"""A slot of pilots and data, from the caller's samples to the caller's LLRs."""

import math

from fastem_kernels.entry.c_entry import estimate
from fastem_kernels.entry.detection import Detection, open_block
from fastem_kernels.entry.pipeline import Pipeline
from fastem_kernels.entry.status import BAD_ARGUMENT, BAD_OBSERVATION, NOT_CONVERGED, NOT_FINITE, OK
from fastem_kernels.numerics.algebra import scale
from fastem_kernels.numerics.interleaved import join_rows, join_variances
from fastem_kernels.runtime.memory import Bytes, Doubles, Ints, Reals, address_of
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual
from fastem_kernels.solver.pilot_term import PilotTerm
from fastem_kernels.solver.round import Round


class Uplink(Table):
    """Estimate from the pilots; `rounds` times detect and estimate again; and detect."""

    first: Pipeline
    detection: Detection
    round: Round
    pilots: PilotTerm
    rounds: int
    frames: Ints  # 0, 1, … for a span
    estimate: Scratch
    before: Scratch  # its error variance, before and after a round
    after: Scratch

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
        """Returns the status of what fails, or whether every estimate has converged. `gain` may be null."""
        if not address_of(err_var):
            return BAD_ARGUMENT
        status = estimate(self.first, slot, r_pilots, layout, noise_var, gain, h, err_var)
        for _ in range(self.rounds):
            if status > 0:
                aided = self.gather(slot, r, layout, n_symbols, noise_var, h, err_var)
                aided = self.improve(slot, noise_var, h, err_var) if aided == OK else aided
                status = status if aided == OK else aided
        detected = self.detection.process(slot, r, layout, n_symbols, noise_var, h, err_var, llr) if status > 0 else OK
        return status if detected == OK else detected

    def gather(
        self, slot: Slot, r: Bytes, layout: int, n_symbols: int, noise_var: float, h: Reals, err_var: Reals
    ) -> int:
        """Detect the block under this estimate, and hand its soft symbols to the round."""
        detection, link = self.detection, self.round.link
        status = open_block(link, slot, r, layout, 0, n_symbols)
        if status == OK:
            status = detection.load(slot, noise_var, h, err_var)
        self.round.begin(slot)
        while status == OK and slot[link.block].first < link.n_frames(slot):
            if not detection.detector.detect(slot, detection.span(slot), 0):
                return BAD_OBSERVATION
            self.round.add(slot, self.frames, detection.span(slot))
            slot[link.block].first += detection.span(slot)
        return status

    def improve(self, slot: Slot, noise_var: float, h: Reals, err_var: Reals) -> int:
        """The estimate from the pilots and the gathered data, in place of the one that they were detected under."""
        linear, detection, planes, before, after = (
            self.round.linear,
            self.detection,
            slot[self.estimate],
            slot[self.before],
            slot[self.after],
        )
        rows, count, width = linear.n_rows, linear.n_antennas, linear.width
        self.round.solver.gains.begin(slot, noise_var, slot[self.first.gains])
        amplitude = self.first.amplitude * math.sqrt(slot.gain)
        factor = amplitude * detection.response / slot[self.round.link.block].unit
        scale(1 / factor, slot[detection.channel], planes, 2 * rows * width)
        scale(1 / (factor * factor), slot[detection.errors], before, rows * width)
        self.round.close(slot, factor)
        share = self.pilots.add(slot, planes, before)
        converged = self.round.solve(slot, self.first.method.max_iter, planes, after)
        self.round.restrain(slot, share, before, planes, after)
        finite = join_rows(planes, rows, count, amplitude, h) and join_variances(after, rows, count, amplitude, err_var)
        return NOT_FINITE if not finite else OK if converged else NOT_CONVERGED
