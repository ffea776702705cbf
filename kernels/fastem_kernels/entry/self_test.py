"""An export's check of itself."""

from fastem_kernels.entry.status import OK, SELF_TEST_FAILED
from fastem_kernels.runtime.memory import Reals
from fastem_kernels.runtime.table import Table, virtual


class SelfTest(Table):
    """What Python made of a stored input."""

    subject: Table
    expected: Reals
    size: int
    allowed: float  # the squared distance

    @virtual
    def judge(self, found: Reals) -> int:
        """Compare."""
        distance = 0.0
        for i in range(self.size):
            difference = 1.0 * found[i] - self.expected[i]
            distance += difference * difference
        return OK if distance <= self.allowed else SELF_TEST_FAILED
