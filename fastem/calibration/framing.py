"""Which blocks of a capture hold the pilots."""

import numpy as np

from fastem.common.checks import Array
from fastem.model.receiver import Receiver

LONGEST = 128  # blocks in a slot
DEVIATIONS = 4.0  # by which the pilots' blocks stand out from the others


def pilot_period(r: Array, receiver: Receiver, least: int) -> int | None:
    """The k above 1 for which only every k-th of the blocks (T, P, N) lies along the pilots, if `least` show one."""
    vectors, values, _ = np.linalg.svd(receiver.matrix, full_matrices=False)
    r, span = np.nan_to_num(r - r.mean(axis=(0, 1))), vectors[:, values > 1e-3 * values[0]]
    along, whole = (np.sum(abs(x) ** 2, axis=(1, 2), dtype=float) for x in (span.conj().T @ r, r))
    excess = along / (whole + 1e-300) - span.shape[1] / len(span)
    for k in range(2, min(LONGEST, len(r) // least) + 1) if span.shape[1] < len(span) else ():
        own, others = np.quantile(excess[::k], 0.25, method="lower"), np.delete(excess, np.s_[::k])
        if len(others) > 3 and own > max(2 * others.mean(), others.mean() + DEVIATIONS * others.std()):
            return k
    return None
