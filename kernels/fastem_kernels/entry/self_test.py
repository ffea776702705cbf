"""An exported estimator's check of itself."""

from fastem_kernels.entry.c_entry import with_gains
from fastem_kernels.entry.pipeline import OK, SELF_TEST_FAILED, Pipeline
from fastem_kernels.output.observation import COMPLEX64
from fastem_kernels.runtime.memory import Bytes, Reals, as_doubles, as_reals
from fastem_kernels.runtime.table import Table, virtual


class SelfTest(Table):
    """One observation, and the estimate that Python made of it."""

    pipeline: Pipeline
    r: Bytes  # complex64 (P, N)
    expected: Reals
    size: int
    allowed: float  # the squared distance

    @virtual
    def run(self, h: Reals, workspace: Bytes) -> int:
        """Estimate into h, and compare."""
        pipeline = self.pipeline
        status = with_gains(
            pipeline, self.r, COMPLEX64, pipeline.noise_var, as_doubles(0), h, as_reals(0, self), workspace
        )
        if status <= 0:
            return status
        distance = 0.0
        for i in range(self.size):
            difference = 1.0 * h[i] - self.expected[i]
            distance += difference * difference
        return OK if distance <= self.allowed else SELF_TEST_FAILED
