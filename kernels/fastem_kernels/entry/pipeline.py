"""One observation, from the caller's memory to the caller's memory."""

import math

from fastem_kernels.adc.layouts import CODES_INT16, COMPLEX64, PACKED_BITS
from fastem_kernels.entry.status import BAD_ARGUMENT, BAD_NOISE, BAD_OBSERVATION, NOT_CONVERGED, NOT_FINITE, OK
from fastem_kernels.method.base import Method
from fastem_kernels.numerics.interleaved import join_rows, join_variances
from fastem_kernels.output.likelihood import Likelihood
from fastem_kernels.runtime.memory import Bytes, Doubles, Ints, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, table_view, virtual
from fastem_kernels.selection.base import Selection, argmax
from fastem_kernels.solver.gains import AUTO
from fastem_kernels.solver.start import Start

REPORT = ("n_iter", "converged", "selection", "e_step", "m_step")


class Pipeline(Table):
    """Reads, selects, solves and writes. It is never changed, so threads can share it."""

    likelihood: Likelihood
    start: Start
    selection: Selection
    method: Method
    solver: Method  # infers the gains for a method that cannot; else the method itself
    needs_solver: int
    solver_selection: Selection  # for a method that has none
    components: DoubleScratch  # where the solver leaves each row's
    component_stride: int  # 0 if `slot.component` holds the one
    n_users: int
    default_gain: float  # 1 or AUTO
    noise_var: float  # the receiver's
    amplitude: float  # the prior's RMS amplitude
    tied: int  # whether the tables hold only for the receiver's noise variance and a gain of 1
    statistic: Scratch
    estimate: Scratch
    variance: Scratch
    scores: DoubleScratch
    gains: DoubleScratch  # of each user

    def run(
        self, slot: Slot, source: Bytes, layout: int, strides: tuple[int, int], noise_var: float, out: Reals
    ) -> int:
        """All the steps below, for one observation at `gains`. The pilots' and antennas' strides are in bits."""
        adc = self.likelihood.adc
        status = self.read(
            slot, 0, source, layout, strides[0], strides[1], adc.scale_of(source, layout, adc.first_live * strides[1])
        )
        if status == OK:
            status = self.prepare(slot, noise_var, slot[self.gains])
        if status != OK:
            return status
        self.select(slot, self.method.window)
        return self.solve(slot, out)

    @virtual
    def read(self, slot: Slot, index: int, source: Bytes, layout: int, pitch: int, step: int, level: float) -> int:
        """Take in the samples of this observation of a batch. `level` is the physical value of a sample of 1."""
        adc, slot.index = self.likelihood.adc, index
        if not COMPLEX64 <= layout <= CODES_INT16 or (layout == PACKED_BITS and adc.level != 0):
            return BAD_ARGUMENT
        slot.selection_flops = slot.e_flops = slot.m_flops = slot.n_passes = 0
        return OK if 0 < level < math.inf and adc.read(slot, source, layout, 0, pitch, step, level) else BAD_OBSERVATION

    @virtual
    def prepare(self, slot: Slot, noise_var: float, gains: Doubles) -> int:
        """Normalise to the noise and the gains, which may all be AUTO."""
        inferring = gains[0] == AUTO
        for user in range(self.n_users):
            if not (gains[user] == AUTO if inferring else 0 < gains[user] < math.inf) or (
                self.tied and gains[user] != 1
            ):
                return BAD_NOISE
        if not 0 < noise_var < math.inf or (self.tied and noise_var != self.noise_var):
            return BAD_NOISE
        self.start.gains.begin(slot, noise_var, gains)
        self.start.prepare(slot, slot[self.statistic])
        return OK

    @virtual
    def select(self, slot: Slot, window: float) -> None:
        """Score the components, at the gains that the solver finds if the method cannot."""
        z, scores = slot[self.statistic], slot[self.scores]
        if self.needs_solver and self.start.gains.inferring(slot):
            slot.component = self.solver_selection.choose(
                slot, 0, z, slot.spread, slot.shift, self.solver.window, scores
            )
            self.solver.solve(slot, z, scores, slot[self.estimate])
            self.prepare(slot, slot.noise_var, slot[self.start.gains.users])
        slot.component = self.selection.choose(slot, 0, z, slot.spread, slot.shift, window, scores)

    def adopt(self, slot: Slot, scores: Doubles, count: int) -> None:
        """Take these scores in place of `select`."""
        for k in range(count):
            slot[self.scores][k] = scores[k]
        slot.component = argmax(scores, count)

    @virtual
    def solve(self, slot: Slot, out: Reals) -> int:
        """Write the estimate as interleaved complex numbers."""
        slot.selection_flops += slot.e_flops + slot.m_flops
        slot.e_flops = slot.m_flops = 0
        h, model = slot[self.estimate], self.likelihood
        self.method.solve(slot, slot[self.statistic], slot[self.scores], h)
        if not join_rows(h, model.pilots.n_rows, model.adc.n_antennas, self.amplitude * math.sqrt(slot.gain), out):
            return NOT_FINITE
        return OK if slot.converged else NOT_CONVERGED

    @virtual
    def describe(self, slot: Slot, err_var: Reals, gains: Doubles, report: Ints) -> int:
        """Write the last estimate's error variance, its gains, and its `REPORT` with each row's component."""
        report[0], report[1] = slot.n_iter, slot.converged
        report[2], report[3], report[4] = slot.selection_flops, slot.e_flops, slot.m_flops
        for user in range(self.n_users):
            gains[user] = slot[self.start.gains.users][user]
        for row in range(self.likelihood.pilots.n_rows):
            stride = self.component_stride
            report[5 + row] = int(slot[self.components][row * stride]) if stride else slot.component
        return OK if self.error(slot, err_var) else NOT_FINITE

    @virtual
    def error(self, slot: Slot, out: Reals) -> int:
        """Write the error variance of the last estimate, and return whether it is finite."""
        variance, model = slot[self.variance], self.likelihood
        self.method.error(slot, slot[self.statistic], slot[self.estimate], variance)
        return join_variances(
            variance, model.pilots.n_rows, model.adc.n_antennas, self.amplitude * math.sqrt(slot.gain), out
        )


as_pipeline = table_view(Pipeline)
