"""Loops over the observations of a batch, one for each thing that Python asks of a pipeline."""

from fastem_kernels.entry.pipeline import REPORT, as_pipeline
from fastem_kernels.entry.status import OK
from fastem_kernels.runtime.memory import Doubles, Ints, Reals, as_bytes, as_doubles
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Table, virtual

REPORTED = len(REPORT)


class Batch(Table):
    """T observations in the caller's memory, and arrays with a row for each. A `stride` is in bytes.

    Each loop takes observations [start, stop). It returns OK, or the status of the first that
    fails, whose position is then `slot.index`.
    """

    context: int  # the pipeline's address
    source: int
    layout: int
    stride: int
    pilot_bits: int
    antenna_bits: int
    noise_vars: int  # the address of float64 (T,)
    noise_stride: int
    gains: int  # and of float64 (T, users)
    gain_stride: int
    out: Reals  # (T, out_size)
    out_size: int
    n_scores: int  # K if `scores` is used, else 0
    scores: Doubles  # (T, K)
    described: int  # whether `estimate` fills the next three
    err_var: Reals
    found_gains: Doubles
    reports: Ints

    @virtual
    def load(self, slot: Slot, t: int) -> int:
        """Read and prepare observation t."""
        pipeline, source = as_pipeline(self.context, self), as_bytes(self.source + t * self.stride)
        adc = pipeline.likelihood.adc
        level = adc.scale_of(as_bytes(self.source), self.layout, adc.first_live * self.antenna_bits)
        status = pipeline.read(slot, t, source, self.layout, self.pilot_bits, self.antenna_bits, level)
        if status != OK:
            return status
        noise_var = as_doubles(self.noise_vars + t * self.noise_stride)[0]
        return pipeline.prepare(slot, noise_var, as_doubles(self.gains + t * self.gain_stride))

    @virtual
    def estimate(self, slot: Slot, start: int, stop: int) -> int:
        """out ← the estimates. `scores`, if used, takes the place of the selection."""
        pipeline, count, size = as_pipeline(self.context, self), self.n_scores, self.out_size
        for t in range(start, stop):
            status = self.load(slot, t)
            if status != OK:
                return status
            if count:
                pipeline.adopt(slot, self.scores[t * count :], count)
            else:
                pipeline.select(slot, pipeline.method.window)
            status = pipeline.solve(slot, self.out[t * size :])
            if status > 0 and self.described:
                report = self.reports[t * (REPORTED + pipeline.likelihood.pilots.n_rows) :]
                status = pipeline.describe(
                    slot, self.err_var[t * (size >> 1) :], self.found_gains[t * pipeline.n_users :], report
                )
            if status < 0:
                return status
        return OK

    @virtual
    def score(self, slot: Slot, start: int, stop: int) -> int:
        """scores ← those of all components."""
        pipeline = as_pipeline(self.context, self)
        for t in range(start, stop):
            status = self.load(slot, t)
            if status != OK:
                return status
            pipeline.select(slot, 1e300)
            for k in range(self.n_scores):
                self.scores[t * self.n_scores + k] = slot[pipeline.scores][k]
        return OK

    @virtual
    def samples(self, slot: Slot, start: int, stop: int) -> int:
        """out ← vec(R), as the exact selection wants it."""
        for t in range(start, stop):
            status = self.load(slot, t)
            if status != OK:
                return status
            as_pipeline(self.context, self).likelihood.adc.interleave(slot, self.out[t * self.out_size :])
        return OK

    @virtual
    def statistics(self, slot: Slot, start: int, stop: int) -> int:
        """out ← z, interleaved, and scores ← its noise variance."""
        pipeline = as_pipeline(self.context, self)
        for t in range(start, stop):
            status = self.load(slot, t)
            if status != OK:
                return status
            z, out, self.scores[t] = slot[pipeline.statistic], self.out[t * self.out_size :], slot.spread
            for n in range(self.out_size >> 1):
                out[2 * n], out[2 * n + 1] = z[n], z[pipeline.likelihood.pilots.width + n]
        return OK
