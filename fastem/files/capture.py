"""Observations in a file, read in chunks, and the arguments that say where they are."""

import warnings
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array
from fastem.model.receiver import unpack_bits

Part = TypeVar("Part")
SAME_RATE = 1e-7  # a difference that rounding to float32 explains


@dataclass(frozen=True)
class Capture:
    """`read(start, stop)` gives complex (t, P, N), or packed bits (t, bytes)."""

    count: int
    n_pilots: int
    n_antennas: int
    read: Callable[[int, int], Array]
    itemsize: int = 8  # of a complex sample
    logical: bool = False  # whether the parts are False and True
    rate: float | None = None  # in samples a second, if the file says
    channel: int | None = None  # the number of its first antenna, if the file says
    lead: tuple[int, ...] = ()  # the lengths above 1 of an array's axes that count the observations

    def samples(self, start: int, stop: int) -> Array:
        """As `read`, with bits unpacked."""
        r = self.read(start, stop)
        return unpack_bits(r, self.n_pilots, self.n_antennas) if r.dtype == np.uint8 else r

    def fitting(self, max_bytes: float) -> int:
        """How many observations can be read at once within a limit, and at least one."""
        return int(max(min(max_bytes / (self.n_pilots * self.n_antennas * self.itemsize), self.count), 1))


@dataclass(frozen=True)
class Layout:
    """The arguments of `load_observations` that say where the samples are."""

    n_pilots: int | None = None
    n_antennas: int | None = None
    raw: str | None = None
    byte_order: str = "little"
    variable: str | Sequence[str] | None = None
    pilot_axis: int | None = None
    antenna_axis: int | None = None
    complex_axis: int | None = None
    csv_layout: str | None = None
    drop_tail: bool = False
    cyclic_prefix: int = 0

    def __post_init__(self) -> None:
        checks.count("cyclic_prefix", self.cyclic_prefix, 0)
        for name in ("n_pilots", "n_antennas"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.count(name, getattr(self, name)))

    def sizes(self, what: str) -> tuple[int, int]:
        """P and N, which this kind of file does not tell."""
        if self.n_pilots is None or self.n_antennas is None:
            raise ValueError(
                f"{what} does not tell its shape; expected n_pilots= (--pilots) and n_antennas= (--antennas)"
            )
        return self.n_pilots, self.n_antennas

    def whole(self, path: Any, total: int, each: int, unit: str) -> int:
        """The number of observations of `each` units in `total`."""
        if total < each or (total % each and not self.drop_tail):
            remedy = ". Check the sizes, or pass drop_tail=True (--drop-tail)" * (total > each)
            raise ValueError(
                f"{path} holds {total} {unit}; expected a multiple of {each}, the size of one observation{remedy}"
            )
        return total // each


def in_sequence(what: Any, parts: Sequence[Capture]) -> Capture:
    """One capture after the other."""
    if len({(part.n_pilots, part.n_antennas) for part in parts}) > 1:
        raise ValueError(f"the parts of {what} differ in shape; expected the same pilots and antennas in all")
    if len(parts) == 1:
        return parts[0]
    starts = [0, *accumulate(part.count for part in parts)]

    def read(start: int, stop: int) -> Array:
        within = range(bisect_right(starts, start) - 1, bisect_right(starts, stop - 1))
        return np.concatenate(
            [parts[i].samples(max(start - starts[i], 0), min(stop, starts[i + 1]) - starts[i]) for i in within]
        )

    first, itemsize = parts[0], max(part.itemsize for part in parts)
    return Capture(
        starts[-1], first.n_pilots, first.n_antennas, read, itemsize, first.logical, first.rate, first.channel
    )


def check_rates(what: Any, rates: Sequence[float | None]) -> None:
    """The antennas of one array share a clock."""
    known = sorted({rate for rate in rates if rate})
    if known and known[-1] > known[0] * (1 + SAME_RATE):
        raise ValueError(
            f"the recordings of {what} have sample rates from {known[0]:.9g} to {known[-1]:.9g} Hz; "
            "expected one rate, as the antennas of one array have"
        )


def in_channel_order(what: Any, parts: Sequence[Part], numbers: Sequence[int | None]) -> list[Part]:
    """The recordings of an array's antennas, by the numbers that they state."""
    if len(parts) == 1 or not (stated := [number for number in numbers if number is not None]):
        return list(parts)
    if len(set(stated)) < len(parts):
        warnings.warn(f"{what}: spatial:channel_index is missing or repeated, so the listed order holds", stacklevel=2)
        return list(parts)
    return [parts[i] for i in np.argsort(stated)]


def with_axis_last(capture: Capture, axis: int) -> Capture:
    """The observations of an array, in the order in which this one of its `lead` axes runs fastest."""
    lead = capture.lead
    if axis == len(lead) - 1:
        return capture
    moved = (*lead[:axis], *lead[axis + 1 :], lead[axis])

    def read(start: int, stop: int) -> Array:
        *others, last = np.unravel_index(np.arange(start, stop), moved)
        places = np.ravel_multi_index((*others[:axis], last, *others[axis:]), lead)
        runs = np.split(ordered := np.sort(places), np.flatnonzero(np.diff(ordered) > 1) + 1)
        found = np.concatenate([capture.read(int(run[0]), int(run[-1]) + 1) for run in runs])
        return found[np.searchsorted(ordered, places)]

    return replace(capture, read=read, lead=moved)


def side_by_side(what: Any, parts: Sequence[Capture], layout: Layout) -> Capture:
    """The captures of single antennas, or of groups of them, as one."""
    counts, n = sorted({part.count for part in parts}), sum(part.n_antennas for part in parts)
    if n != (layout.n_antennas or n) or len({part.n_pilots for part in parts}) > 1:
        raise ValueError(f"{what} holds {n} antennas; expected {layout.n_antennas or n}, with the same pilots in each")
    check_rates(what, [part.rate for part in parts])
    parts = in_channel_order(what, parts, [part.channel for part in parts])
    if len(counts) > 1:
        lengths = f"the antennas of {what} hold from {counts[0]} to {counts[-1]} observations"
        if not layout.drop_tail:
            raise ValueError(f"{lengths}; expected as many in each, or drop_tail=True (--drop-tail)")
        warnings.warn(f"{lengths}; they are taken to start together", stacklevel=2)

    def read(start: int, stop: int) -> Array:
        return np.concatenate([part.samples(start, stop) for part in parts], axis=2)

    itemsize, lead = max(part.itemsize for part in parts), parts[0].lead if len(counts) == 1 else ()
    return Capture(counts[0], parts[0].n_pilots, n, read, itemsize, parts[0].logical, lead=lead)


def without_prefix(what: Any, capture: Capture, length: int) -> Capture:
    """Drop the first samples of each block."""
    if length >= capture.n_pilots:
        raise ValueError(
            f"cyclic_prefix is {length}; expected less than the {capture.n_pilots} samples of a block of {what}"
        )
    return replace(capture, n_pilots=capture.n_pilots - length, read=lambda a, b: capture.samples(a, b)[:, length:])
