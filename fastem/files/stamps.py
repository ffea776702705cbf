"""SigMF's core:datetime, as evidence of samples that were lost.

A stamp cannot say whether a segment starts with an observation, as a burst does, or inside one, as after an overflow.
So the samples are read as they follow each other, and a gap that matters is warned of.
"""

import re
import warnings
from datetime import datetime
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

REMEDY = "Give each capture its core:global_index if that is wrong"


class Stamp(NamedTuple):
    """In samples."""

    start: int  # where the segment is taken to start
    lead: Fraction  # its time, less that
    resolution: float


def read_stamp(text: Any, index: int, rate: float) -> Stamp | None:
    """None if there is no time in the form of RFC 3339."""
    if not (found := re.fullmatch(r"(.{19})(?:\.(\d+))?(Z|[-+]\d\d:\d\d)", str(text).upper())):
        return None
    try:
        seconds = int(datetime.fromisoformat(found[1] + found[3]).timestamp()) + Fraction(f"0.{found[2] or 0}")
    except ValueError:
        return None
    return Stamp(index, seconds * Fraction(rate) - index, max(rate / 10 ** len(found[2] or ""), 0.5))


def _gap(first: Stamp, second: Stamp) -> int:
    gap = second.lead - first.lead
    return round(gap) if abs(gap) > max(first.resolution, second.resolution) else 0


def check_stamps(path: Any, recordings: list[list[Stamp]], length: int) -> None:
    """Warn of gaps that cut observations of this length, and of antennas that start at different times."""
    gaps = [(b.start, gap) for own in recordings for a, b in pairwise(own) if (gap := _gap(a, b))]
    if cutting := [(index, gap) for index, gap in gaps if index % length or gap % length]:
        warnings.warn(
            f"{path}: core:datetime shows {len(cutting)} gaps, the first of {cutting[0][1]} samples at sample "
            f"{cutting[0][0]}. The samples are read as if they followed each other. {REMEDY}",
            stacklevel=2,
        )
    firsts = [own[0] for own in recordings if own]
    if apart := max((abs(_gap(firsts[0], stamp)) for stamp in firsts), default=0):
        warnings.warn(
            f"{path}: core:datetime shows that the antennas start up to {apart} samples apart. They are read as if "
            f"they started together. {REMEDY}",
            stacklevel=2,
        )
