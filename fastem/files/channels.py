"""Read training and test channels."""

import glob
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fastem.common.checks import Array, check_size
from fastem.common.choices import MAX_BYTES
from fastem.common.threads import spans
from fastem.files.containers import SUFFIXES, Reading, open_variables
from fastem.files.variables import LISTED, Variable, as_complex, axis_of, choose, natural
from fastem.storage.atomic import PathLike


def find_files(source: PathLike | Sequence[PathLike], any_suffix: bool = False) -> list[Path]:
    """Expand files, folders and globs. Numbers in names sort by value."""
    if isinstance(source, list | tuple):
        if not source:
            raise ValueError("path is an empty list; expected at least one file")
        return [path for item in source for path in find_files(item, any_suffix)]
    path = Path(str(source)).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        found = [
            p for p in path.iterdir() if (any_suffix or p.suffix.lower() in SUFFIXES) and not p.name.startswith(".")
        ]
        found = [
            p for p in found if p.suffix.lower() not in (".txt", ".md", ".sigmf-data")
        ] or found  # notes beside the data
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    if not (files := [p for p in found if p.is_file()]):
        raise FileNotFoundError(
            f"{source} matches no file; expected a file, or a folder or glob of {', '.join(SUFFIXES)}"
        )
    return sorted(files, key=natural)


def _antenna_axis(path: Path, variable: Variable, taken: list[int | None], one_of_many: bool) -> tuple[int, bool]:
    """Find the antenna axis where the user has named none. Also says whether it is in doubt."""
    axes = [i for i in range(len(variable.shape)) if i not in taken]
    long = [i for i in axes if variable.shape[i] > 1]
    if len(long) == 1 and (one_of_many or len(axes) == 1):
        return long[0], False
    if len(axes) in (1, 2):
        samples, antennas = variable.shape[axes[0]], variable.shape[axes[-1]]
        return axes[-1], (antennas > samples and len(taken) == 1) or antennas == 1
    choices = ", ".join(f"{i} for {variable.shape[i]} antennas" for i in long or axes)
    shape = tuple(2 if i == taken[0] else length for i, length in enumerate(variable.shape))
    raise ValueError(f"{variable.name!r} in {path} has shape {shape}; choose antenna_axis= (--antenna-axis): {choices}")


def _can_map(variable: Variable, antenna_axis: int | None, kept: list[int]) -> bool:
    """Whether the (T, N) array is a view of the file."""
    native = variable.dtype in (np.complex64, np.complex128)
    axes = len(variable.shape)
    last = (antenna_axis in (-1, axes - 1) or (kept and antenna_axis is None)) and kept in ([], [-2], [axes - 2])
    return bool(variable.maps and native and (axes <= 2 + len(kept) or (last and variable.read(()).flags.c_contiguous)))


def _without_nan(h: Array, origins: list[tuple[str, int]], drop: bool, max_bytes: float) -> Array:
    bad = np.concatenate(
        [a + np.flatnonzero(~np.isfinite(h[a:b]).all(axis=tuple(range(1, h.ndim)))) for a, b in spans(len(h), 2**14)]
    )
    if not bad.size:
        return h
    origin = origins[int(np.searchsorted(np.cumsum([count for _, count in origins]), bad[0], "right"))][0]
    listed = ", ".join(map(str, bad[:LISTED])) + ", …" * (len(bad) > LISTED)
    rows = f"{len(bad)} of {len(h)} rows hold NaN or infinity: {listed}"
    if not drop or len(bad) == len(h):
        raise ValueError(
            f"{rows} (counted from 0; the first is in {origin}); expected finite values, or drop_nan=True (--drop-nan)"
        )
    check_size(f"{origin}, without its rows of NaN,", h.nbytes, max_bytes)
    warnings.warn(f"{rows}; they are dropped", stacklevel=3)
    return np.delete(h, bad, axis=0)


def load_channels(
    path: PathLike | Sequence[PathLike],
    variable: str | Sequence[str] | None = None,
    antenna_axis: int | None = None,
    *,
    complex_axis: int | None = None,
    csv_layout: str | None = None,
    drop_nan: bool = False,
    max_bytes: float = MAX_BYTES,
    mmap: bool = False,
    tap_axis: int | None = None,
    subcarrier_axis: int | None = None,
) -> Array:
    """Read channels as a complex (T, N) array. Every axis but the antennas' counts samples.

    Args:
        path: a NumPy, MATLAB, HDF5 or CSV file; or a folder, a glob or a list of them.
        variable: the array's name, if the file has several candidates: "H", "dataset{1}.user{i}.channel",
            "user_{i}/h" for numbered datasets, or two names for real and imaginary parts.
        antenna_axis: counted from 0, in the shape that NumPy or MATLAB shows for each file or cell.
            A 2-D array is (samples, antennas) by default; more axes need it.
        complex_axis: the axis along which real and imaginary parts alternate, unless it is the only one of length 2.
        csv_layout: "interleaved" or "halves", for real columns without a header.
        drop_nan: drop rows that are not finite, with a warning, in place of an error.
        max_bytes: refuse data that declare more than this, before reading them.
        mmap: map a single (T, N) complex .npy file read-only, in place of reading it. That needs no limit.
        tap_axis, subcarrier_axis: keep this axis, and return (T, L, N) or (T, subcarriers, N). See `to_taps`.
    """
    if tap_axis is not None and subcarrier_axis is not None:
        raise ValueError("tap_axis= (--tap-axis) and subcarrier_axis= (--subcarrier-axis) are both given; expected one")
    kept = {
        name: axis for name, axis in (("tap_axis", tap_axis), ("subcarrier_axis", subcarrier_axis)) if axis is not None
    }
    blocks: list[Array] = []
    origins: list[tuple[str, int]] = []
    files, declared, doubts = find_files(path), 0, []
    for file in files:
        with open_variables(file, Reading(max_bytes, csv_layout, variable)) as variables:
            members = choose(file, variables, variable)
            mapped = mmap and len(files) == 1 and _can_map(members[0], antenna_axis, list(kept.values()))
            declared += sum(math.prod(member.shape) * member.itemsize for member in members)
            check_size(file if len(files) == 1 else path, 0 if mapped else declared, max_bytes)
            shapes = {member.shape for member in members if member.dtype.kind == "c"}
            for member in members:
                named = [] if antenna_axis is None else [axis_of("antenna_axis", antenna_axis, member)]
                middle = [axis_of(name, axis, member) for name, axis in kept.items()]
                if set(middle) & set(named) or (middle and len(member.shape) < 2):
                    raise ValueError(f"{next(iter(kept))} is {middle[0]}, the antennas' axis; expected another")
                # MATLAB stores a blocked user's zeros as real.
                values, folded = (
                    (member, None)
                    if member.dtype.kind != "c" and member.shape in shapes
                    else as_complex(member, complex_axis, named + middle)
                )
                axis, doubt = (
                    (named[0], False)
                    if named
                    else _antenna_axis(file, values, [folded, *middle], len(files) * len(members) > 1)
                )
                order = [*middle, axis]
                block = np.moveaxis(values.read(()), order, range(-len(order), 0)).reshape(
                    -1, *(values.shape[i] for i in order)
                )
                if blocks and block.shape[1:] != blocks[0].shape[1:]:
                    found, first = (" × ".join(map(str, b.shape[1:])) for b in (block, blocks[0]))
                    raise ValueError(
                        f"{member.name!r} in {file} has {found} antennas; expected {first}, as in {origins[0][0]}"
                    )
                native = np.complex64 if np.result_type(block, np.complex64).itemsize == 8 else np.complex128
                blocks.append(block if mapped else np.require(block, native, ("C", "W", "E")))
                origins.append((f"{member.name!r} in {file}", len(block)))
                doubts += [f"{origins[-1][0]} is read as {len(block)} samples of {block.shape[-1]} antennas"] * doubt
    if doubts:
        warnings.warn(f"{doubts[0]}; if the antennas come first, pass antenna_axis=0 (--antenna-axis 0)", stacklevel=2)
    return _without_nan(blocks[0] if len(blocks) == 1 else np.concatenate(blocks), origins, drop_nan, max_bytes)
