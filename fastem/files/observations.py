"""Read observations, whole or in chunks."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastem import checks
from fastem.atomic import PathLike
from fastem.checks import Array
from fastem.files.containers import open_variables
from fastem.files.variables import DEFAULT_MAX_BYTES, Variable, as_complex, axis_of, check_size, choose, to_complex
from fastem.model.receiver import packed_size

RAW_FORMATS = ("bits", "int8", "int16", "float32")
_RAW_SUFFIXES = {".bits": "bits", ".cs8": "int8", ".ci8": "int8", ".cs16": "int16", ".ci16": "int16", ".sc16": "int16"}
_RAW_SUFFIXES |= {".cf32": "float32", ".fc32": "float32", ".cfile": "float32"}


@dataclass(frozen=True)
class Capture:
    """Observations in a file. `read(start, stop)` gives complex (t, P, N), or packed bits (t, bytes)."""

    count: int
    n_pilots: int
    n_antennas: int
    read: Callable[[int, int], Array]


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

    def sizes(self, what: str) -> tuple[int, int]:
        """P and N, which this kind of file does not tell."""
        if self.n_pilots is None or self.n_antennas is None:
            raise ValueError(f"{what} does not tell its shape; expected n_pilots and n_antennas")
        return checks.count("n_pilots", self.n_pilots), checks.count("n_antennas", self.n_antennas)


def _whole(path: Path, total: int, each: int, unit: str) -> int:
    if total % each or not total:
        raise ValueError(f"{path} holds {total} {unit}; expected a multiple of {each}, the size of one observation")
    return total // each


def _raw(path: Path, raw: str, layout: Layout) -> Capture:
    p, n = layout.sizes(f"{path}, a raw file,")
    order: Any = "<" if checks.one_of("byte_order", layout.byte_order, ("little", "big")) == "little" else ">"
    dtype, size = (
        (np.dtype(np.uint8), packed_size(p, n)) if raw == "bits" else (np.dtype(raw).newbyteorder(order), 2 * p * n)
    )

    def read(start: int, stop: int) -> Array:
        values = np.fromfile(path, dtype, (stop - start) * size, offset=start * size * dtype.itemsize)
        return (
            values.reshape(-1, size)
            if raw == "bits"
            else values.astype(np.float32).view(np.complex64).reshape(-1, p, n)
        )

    return Capture(_whole(path, path.stat().st_size, size * dtype.itemsize, "bytes"), p, n, read)


def _sigmf(path: Path, layout: Layout) -> Capture:
    from sigmf import sigmffile

    try:
        recording = sigmffile.fromfile(str(path), autoscale=False)
        datatype, n = recording.get_global_field("core:datatype"), recording.get_global_field("core:num_channels", 1)
        kind, total = sigmffile.dtype_info(datatype), recording.sample_count
    except Exception as error:  # the library has errors of many kinds
        raise ValueError(f"cannot read {path} as one SigMF recording: {error}") from error
    if not kind["is_complex"] or n != (layout.n_antennas or n):
        raise ValueError(
            f"{path} has {n} channels of {datatype}; expected {layout.n_antennas or 'N'} complex channels, "
            "one for each antenna"
        )
    if any(capture.get("core:header_bytes") for capture in recording.get_captures()[1:]):
        raise ValueError(f"{path} has headers between its captures; expected a conforming dataset")
    if layout.n_pilots is None:
        raise ValueError(f"{path} does not tell how many samples make an observation; expected n_pilots")
    p, middle = (
        checks.count("n_pilots", layout.n_pilots),
        (2 ** (8 * kind["component_size"]) - 1) / 2 * kind["is_unsigned"],
    )

    def read(start: int, stop: int) -> Array:
        return (np.asarray(recording[start * p : stop * p]) - middle * (1 + 1j)).reshape(-1, p, n)

    return Capture(_whole(path, total, p, "samples"), p, n, read)


def _axes(path: Path, variable: Variable, free: list[int], layout: Layout) -> tuple[int, int]:
    """The axes of pilots and antennas: as named, or by their lengths, or the last two."""

    def options(name: str, named: int | None, length: int | None) -> list[int]:
        return [
            i
            for i in (free if named is None else [axis_of(name, named, variable)])
            if length in (None, variable.shape[i])
        ]

    pilots, antennas = (
        options("pilot_axis", layout.pilot_axis, layout.n_pilots),
        options("antenna_axis", layout.antenna_axis, layout.n_antennas),
    )
    pairs = [(p, n) for p in pilots for n in antennas if p != n]
    if len(pairs) == 1:
        return pairs[0]
    if tuple(free[-2:]) in pairs and layout.pilot_axis is None and layout.antenna_axis is None:
        return free[-2], free[-1]
    raise ValueError(
        f"{variable.name!r} in {path} has shape {variable.shape}; "
        f"expected one axis of {layout.n_pilots or 'P'} pilots and one of "
        f"{layout.n_antennas or 'N'} antennas. Check the sizes, "
        "or choose pilot_axis= and antenna_axis= (--pilot-axis, --antenna-axis)"
    )


def _array(path: Path, variable: Variable, layout: Layout) -> Capture:
    if variable.dtype == np.uint8:
        p, n = layout.sizes(f"{path}, which holds packed bits,")
        if len(variable.shape) != 2 or variable.shape[1] != packed_size(p, n):
            raise ValueError(
                f"{variable.name!r} in {path} is uint8{variable.shape}; expected packed bits (T, {packed_size(p, n)})"
            )
        return Capture(variable.shape[0], p, n, lambda start, stop: variable.read((slice(start, stop), slice(None))))
    named = [
        axis_of("an axis", axis, variable) for axis in (layout.pilot_axis, layout.antenna_axis) if axis is not None
    ]
    values, folded = as_complex(variable, layout.complex_axis, named)
    shape, free = values.shape, [i for i in range(len(values.shape)) if i != folded]

    def rows(axis: int, start: int, stop: int) -> Array:
        return values.read(tuple(slice(start, stop) if i == axis else slice(None) for i in range(len(shape))))

    if len(free) == 2 and layout.n_pilots and layout.n_antennas and not named:
        (p, n), (height, width) = layout.sizes(""), (shape[i] for i in free)
        if width in (n, p * n):  # a row for each pilot, or for each observation
            count, each = _whole(path, height * width, p * n, "samples"), p * n // width
            return Capture(count, p, n, lambda start, stop: rows(free[0], start * each, stop * each).reshape(-1, p, n))
    axes = _axes(path, values, free, layout)
    p, n, others = shape[axes[0]], shape[axes[1]], [i for i in free if i not in axes]
    inner = math.prod(shape[i] for i in others[1:])

    def read(start: int, stop: int) -> Array:
        block = rows(others[0] if others else -1, start // inner, -(-stop // inner))
        return np.moveaxis(block, axes, (-2, -1)).reshape(-1, p, n)[start % inner :][: stop - start]

    return Capture(math.prod(shape[i] for i in others), p, n, read)


@contextmanager
def open_capture(source: PathLike, layout: Layout, max_bytes: float) -> Iterator[Capture]:
    """Open observations for reading in chunks. The limit applies to formats that are read whole."""
    path = Path(source)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file; expected a file of observations")
    if raw := layout.raw or _RAW_SUFFIXES.get(path.suffix.lower()):
        yield _raw(path, checks.one_of("raw", raw, RAW_FORMATS), layout)
    elif ".sigmf" in path.name.lower():
        yield _sigmf(path, layout)
    elif path.suffix.lower() in (".bin", ".raw", ".iq", ".dat"):
        raise ValueError(
            f"{path} does not tell its sample type; expected raw= (--raw), one of {', '.join(RAW_FORMATS)}"
        )
    else:
        with open_variables(path, max_bytes, layout.csv_layout) as variables:
            members = choose(path, variables, layout.variable)
            if not all(member.streams for member in members):
                check_size(path, sum(member.n_bytes for member in members), max_bytes)
            parts = [_array(path, member, layout) for member in members]
            if len({(part.n_pilots, part.n_antennas) for part in parts}) > 1:
                raise ValueError(f"the cells of {path} differ in shape; expected the same pilots and antennas in all")
            if len(parts) == 1:
                yield parts[0]
            else:
                r = np.concatenate([part.read(0, part.count) for part in parts])
                yield Capture(len(r), parts[0].n_pilots, parts[0].n_antennas, lambda start, stop: r[start:stop])


def rescale(r: Array, scale: float, offset: float) -> Array:
    """Turn an ADC's codes into the quantizer's levels."""
    checks.positive("scale", scale)
    return r if (scale, offset) == (1, 0) or r.dtype == np.uint8 else (r + offset * (1 + 1j)) * scale


def load_observations(
    path: PathLike,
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
    max_bytes: float = DEFAULT_MAX_BYTES,
) -> Array:
    """Read observations as a complex (T, P, N) array.

    Args:
        path: a file of a format of `load_channels`, a SigMF recording, or raw samples.
        n_pilots, n_antennas: needed for raw files and packed bits; P also for SigMF. In an array they find the axes.
        raw: "bits" as from `pack_bits`, or interleaved IQ of "int8", "int16" or "float32",
            antenna by antenna for each pilot.
        byte_order: "little" or "big", for raw IQ.
        pilot_axis, antenna_axis: by default those of the given lengths, or else the last two.
        scale, offset: each part becomes (code + offset) · scale, to match the quantizer's levels.
        variable, complex_axis, csv_layout, max_bytes: as in `load_channels`.
    """
    layout = Layout(n_pilots, n_antennas, raw, byte_order, variable, pilot_axis, antenna_axis, complex_axis, csv_layout)
    with open_capture(path, layout, max_bytes) as capture:
        shape = capture.count, capture.n_pilots, capture.n_antennas
        check_size(path, 8 * math.prod(shape), max_bytes)
        r = rescale(capture.read(0, capture.count), scale, offset)
        if r.dtype == np.uint8:
            signs = (np.unpackbits(r, axis=1, count=2 * shape[1] * shape[2]).astype(np.float32) * 2 - 1) * np.float32(
                0.5**0.5
            )
            r = to_complex(signs[:, ::2], signs[:, 1::2]).reshape(shape)
        return checks.finite(f"{path}: r", np.array(r, np.complex64 if r.itemsize == 8 else np.complex128, order="C"))
