"""How a channel's power varies beyond fading."""

import math
from typing import Any, NamedTuple

from fastem.common import checks

DB = 10 / math.log(10)


class PathLoss(NamedTuple):
    """log g ~ N(centre, variance), where the gain g is a channel's power over the prior's."""

    centre: float
    variance: float

    @classmethod
    def stored(cls, values: Any) -> "PathLoss | None":
        """Check the array `log_gain` of a file, which priors of one power lack."""
        if values is None:
            return None
        pair = checks.finite("log_gain", values)
        if pair.shape != (2,) or pair.dtype.kind != "f" or not (pair[1] > 0 and abs(pair[0]) < 200):
            raise ValueError(f"log_gain is {pair}; expected a mean and a variance > 0")
        return cls(*pair.tolist())


UNKNOWN = PathLoss(0.0, (10 / DB) ** 2)  # what gain="auto" assumes under a prior of one power
