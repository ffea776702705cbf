"""What a block of data costs."""

from dataclasses import dataclass
from typing import NamedTuple

from fastem.common import checks


@dataclass(frozen=True)
class BlockCost:
    """What a detector or a slot costs."""

    total_flops: int
    """The operations for one block."""
    total_bytes: int
    """The tables held."""
    workspace_bytes: int
    """The working memory of each thread, for blocks of any length."""
    n_passes: float
    """The detector's passes over each symbol, in all rounds together."""
    max_flops: int = 0
    """No block of this length takes more operations, whatever it holds."""

    def __str__(self) -> str:
        sizes = f"{checks.human_size(self.total_bytes)} of tables, {checks.human_size(self.workspace_bytes)} a thread"
        return f"{self.total_flops:,} FLOPs in {self.n_passes:.3g} passes, and never over {self.max_flops:,}; {sizes}"


class BlockBound(NamedTuple):
    """A call takes at most `fixed` operations, and `each` more for each symbol."""

    fixed: int
    each: int = 0

    def at(self, n_symbols: int) -> int:
        """For a block."""
        return self.fixed + n_symbols * self.each
