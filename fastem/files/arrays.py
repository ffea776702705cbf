"""Captures in an array of any order of axes."""

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from fastem.common.checks import Array
from fastem.files.capture import Capture, Layout
from fastem.files.raw import INSPECTED, check_bits
from fastem.files.variables import Variable, as_complex, axis_of
from fastem.model.receiver import packed_size

CHOOSE = "pilot_axis= (--pilot-axis) and antenna_axis= (--antenna-axis)"


def _boxes(lengths: Sequence[int], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Cover positions [start, stop) of an array of these lengths with a few blocks, in order."""
    if not lengths:
        yield ()
        return
    inner = math.prod(lengths[1:])
    while start < stop:
        row, within = divmod(start, inner)
        if within or stop - start < inner:
            end = min(stop, (row + 1) * inner)
            yield from ((slice(row, row + 1), *box) for box in _boxes(lengths[1:], within, end - row * inner))
        else:
            end = stop - stop % inner
            yield slice(row, end // inner), *(slice(None) for _ in lengths[1:])
        start = end


def _flat(values: Variable, inner: Sequence[int], start: int, stop: int) -> Array:
    """Items [start, stop), where the axes `inner` make an item and all others count them."""
    outer, blocks = [i for i in range(len(values.shape)) if i not in inner], []
    for box in _boxes([values.shape[i] for i in outer], start, stop):
        index = dict(zip(outer, box, strict=True))
        block = values.read(tuple(index.get(i, slice(None)) for i in range(len(values.shape))))
        blocks.append(block.transpose(*outer, *inner).reshape(-1, *(values.shape[i] for i in inner)))
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def _readings(
    shape: tuple[int, ...], free: list[int], layout: Layout, named: list[int | None]
) -> list[tuple[int, int]]:
    """All pairs of a pilot axis and an antenna axis that fit, the usual one first.

    In a matrix the pilots may share an axis with the observations, or with the antennas.
    """
    p, n = layout.n_pilots, layout.n_antennas
    pairs = [(i, j) for j in reversed(free) for i in reversed(free) if named[0] in (None, i) and named[1] in (None, j)]
    if len(free) <= 2 and p and n:
        return [(i, j) for i, j in pairs if (shape[j] == n if i != j else p > 1 and shape[j] == p * n)]
    return [(i, j) for i, j in pairs if i != j and p in (None, shape[i]) and n in (None, shape[j])]


def _packed(where: str, variable: Variable, layout: Layout) -> Capture | None:
    """Bytes are packed bits if one axis has the length of an observation's, and no option says otherwise."""
    if variable.dtype != np.uint8 or len(variable.shape) != 2 or layout.complex_axis is not None:
        return None
    p, n = layout.sizes(f"{where}, which holds packed bits,")
    if packed_size(p, n) not in variable.shape:
        return None
    axis = int(variable.shape[1] == packed_size(p, n))
    count = variable.shape[1 - axis]
    check_bits(where, _flat(variable, [axis], 0, min(count, -(-INSPECTED // variable.shape[axis]))))
    return Capture(count, p, n, lambda start, stop: _flat(variable, [axis], start, stop))


def open_array(path: Path, variable: Variable, layout: Layout) -> Capture:
    """Find the axes: as named, or by their lengths, or else the last two."""
    where, p, n = f"{variable.name!r} in {path}", layout.n_pilots, layout.n_antennas
    if packed := _packed(where, variable, layout):
        return packed
    axes = {"pilot_axis": layout.pilot_axis, "antenna_axis": layout.antenna_axis}
    named = [None if axis is None else axis_of(name, axis, variable) for name, axis in axes.items()]
    values, folded = as_complex(variable, layout.complex_axis, [axis for axis in named if axis is not None])
    shape, free = values.shape, [i for i in range(len(values.shape)) if i != folded]
    facts = np.result_type(values.dtype, np.complex64).itemsize, variable.dtype == bool
    readings = _readings(shape, free, layout, named)
    if p and n and not readings and sum(length > 1 for length in shape) <= 1:  # a stream, as in a raw file
        count = layout.whole(where, math.prod(shape), p * n, "samples")
        return Capture(count, p, n, lambda a, b: _flat(values, [], a * p * n, b * p * n).reshape(-1, p, n), *facts)
    if p and len(free) == 2:  # prefer what leaves no tail
        readings = [(i, j) for i, j in readings if i == j or shape[i] % p == 0] or readings
    usual = len(free) == 2 or readings[:1] == [tuple(free[-2:])]
    if not readings or (len(readings) > 1 and not usual and any(axis is None for axis in named)):
        raise ValueError(
            f"{where} has shape {shape}; expected one axis of {p or 'P'} pilots and one of {n or 'N'} antennas. "
            f"Check the sizes, or choose {CHOOSE}"
        )
    pilots, antennas = readings[0]
    if p and n and len(readings) > 1 and min(p, n) > 1:
        warnings.warn(
            f"{where} has shape {shape}, whose equal lengths fit several orders of axes; it is read with the pilots "
            f"along axis {pilots} and the antennas along axis {antennas}. Settle that with {CHOOSE}",
            stacklevel=2,
        )
    if p and n and len(free) == 2:
        each = p if pilots != antennas else 1
        count = layout.whole(where, math.prod(shape) // shape[antennas], each, "rows of samples")
        return Capture(
            count, p, n, lambda a, b: _flat(values, [antennas], a * each, b * each).reshape(-1, p, n), *facts
        )
    count = math.prod(shape) // (shape[pilots] * shape[antennas])
    lead = tuple(length for i, length in enumerate(shape) if length > 1 and i not in (pilots, antennas))
    return Capture(count, shape[pilots], shape[antennas], partial(_flat, values, [pilots, antennas]), *facts, lead=lead)
