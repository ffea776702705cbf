"""Read observations, whole or in chunks."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array, check_size
from fastem.common.choices import MAX_BYTES, RAW_FORMATS
from fastem.common.threads import spans
from fastem.files import raw as raw_files
from fastem.files.arrays import open_array
from fastem.files.capture import Capture, Layout, in_sequence, side_by_side, without_prefix
from fastem.files.channels import find_files
from fastem.files.containers import Reading, open_variables
from fastem.files.sigmf import open_sigmf
from fastem.files.variables import choose, natural
from fastem.model.receiver import unpack_bits
from fastem.storage.atomic import PathLike
from fastem.storage.npz import refuse_lfs_pointer


def _open_file(path: Path, layout: Layout, max_bytes: float, stack: ExitStack) -> tuple[Capture, int]:
    """The capture in one file, and the bytes that it holds in memory."""
    refuse_lfs_pointer(path)
    if raw := layout.raw or raw_files.SUFFIXES.get(path.suffix.lower()):
        return raw_files.open_raw(path, raw, layout), 0
    if ".sigmf" in path.name.lower():
        return open_sigmf(path, layout, max_bytes, stack), 0
    if path.suffix.lower() in (".bin", ".raw", ".iq", ".dat"):
        raise ValueError(
            f"{path} does not tell its sample type; expected raw= (--raw), one of {', '.join(RAW_FORMATS)}"
        )
    variables = stack.enter_context(open_variables(path, Reading(max_bytes, layout.csv_layout, layout.variable)))
    members = choose(path, variables, layout.variable, (layout.n_pilots or 1) * (layout.n_antennas or 1))
    held = sum(member.n_bytes for member in members if not member.streams)
    check_size(path, held, max_bytes)
    return in_sequence(path, [open_array(path, member, layout) for member in members]), held


@contextmanager
def open_capture(source: PathLike | Sequence[PathLike], layout: Layout, max_bytes: float) -> Iterator[Capture]:
    """Open observations for reading in chunks. The limit applies to formats that are read whole."""
    if prefix := layout.cyclic_prefix:
        blocks = replace(layout, n_pilots=layout.n_pilots and layout.n_pilots + prefix, cyclic_prefix=0)
        with open_capture(source, blocks, max_bytes) as capture:
            yield without_prefix(source, capture, prefix)
        return
    files = find_files(source, any_suffix=True)
    with ExitStack() as stack:
        if len(files) == 1:
            yield _open_file(files[0], layout, max_bytes, stack)[0]
            return
        if len(files) != (layout.n_antennas or len(files)):
            raise ValueError(f"{len(files)} files came; expected one, or one for each of {layout.n_antennas} antennas")
        if files == sorted(files) != sorted(files, key=natural):
            warnings.warn(
                "the files are in a shell's order, where 10 comes before 2; quote the pattern to sort by number",
                stacklevel=2,
            )
        parts = []
        for file in files:
            part, held = _open_file(file, replace(layout, n_antennas=1), max_bytes, stack)
            max_bytes -= held
            parts.append(part)
        yield side_by_side(f"{files[0]} to {files[-1]}", parts, layout)


def read_levels(capture: Capture, start: int, stop: int, scale: float, offset: float) -> Array:
    """Read observations, and turn an ADC's codes into the quantizer's levels. False and True are − and +."""
    r, scale = capture.read(start, stop), checks.positive("scale", scale)
    offset = float(checks.finite("offset", offset).item()) or -0.5 * capture.logical
    return r if (scale, offset) == (1, 0) or r.dtype == np.uint8 else (r + offset * (1 + 1j)) * scale


def load_observations(
    path: PathLike | Sequence[PathLike],
    n_pilots: int | None = None,
    n_antennas: int | None = None,
    *,
    raw: str | None = None,
    byte_order: str = "little",
    variable: str | Sequence[str] | None = None,
    pilot_axis: int | None = None,
    antenna_axis: int | None = None,
    complex_axis: int | None = None,
    csv_layout: str | None = None,
    scale: float = 1.0,
    offset: float = 0.0,
    drop_tail: bool = False,
    cyclic_prefix: int = 0,
    max_bytes: float = MAX_BYTES,
) -> Array:
    """Read observations as a complex (T, P, N) array.

    Args:
        path: a file of a format of `load_channels`, SigMF, or raw samples; or a list or glob of one for each antenna.
        n_pilots, n_antennas: needed for raw files and packed bits; P also for SigMF. In an array they find the axes.
        raw: "bits" as from `pack_bits`, or interleaved IQ of "int8", "uint8", "int16", "float32" or "float64",
            antenna by antenna for each pilot.
        byte_order: "little" or "big", for raw IQ.
        pilot_axis, antenna_axis: by default those of the given lengths, or else the last two.
        scale, offset: each part becomes (code + offset) · scale, to match the quantizer's levels.
        drop_tail: leave out samples at the end that make no whole observation, in place of an error.
        cyclic_prefix: the samples before each block, which are dropped. `n_pilots` does not count them.
        variable, complex_axis, csv_layout, max_bytes: as in `load_channels`.
    """
    layout = Layout(
        n_pilots,
        n_antennas,
        raw,
        byte_order,
        variable,
        pilot_axis,
        antenna_axis,
        complex_axis,
        csv_layout,
        drop_tail,
        cyclic_prefix,
    )
    with open_capture(path, layout, max_bytes) as capture:
        shape = capture.count, capture.n_pilots, capture.n_antennas
        check_size(path, capture.itemsize * math.prod(shape), max_bytes)
        r = np.empty(shape, f"c{min(capture.itemsize, 16)}")
        for start, stop in spans(capture.count, capture.fitting(2**22)):
            part = read_levels(capture, start, stop, scale, offset)
            r[start:stop] = unpack_bits(part, *shape[1:]) if part.dtype == np.uint8 else part
        return checks.finite(f"{path}: r", r)
