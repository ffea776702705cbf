"""When an iteration has come close enough. Steps are squared lengths."""

import math

from fastem_kernels.runtime.compiler import kernel

SETTLED = 0.005  # of the posterior error: a step that costs 0.02 dB if it is not taken
SLOWEST = 0.6  # the largest ratio of two steps that is believed: it keeps their sum finite


@kernel
def still_to_come(first: float, last: float, count: int) -> float:
    """The sum of the steps after the last of `count`, over that one, if they shrink as they have since the first."""
    if count == 1:
        return 1.0
    ratio = last / max(first, 1e-300)
    rate = min(ratio if count == 2 else math.exp(math.log(ratio + 1e-300) / (count - 1)), SLOWEST)
    return rate / (1 - math.sqrt(rate)) ** 2
