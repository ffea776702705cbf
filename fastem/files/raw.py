"""Captures with no header: packed bits, or interleaved IQ."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array
from fastem.common.choices import RAW_FORMATS
from fastem.files.capture import Capture, Layout
from fastem.files.containers import container_of
from fastem.model.receiver import packed_size

SUFFIXES = {".bits": "bits", ".cs8": "int8", ".ci8": "int8", ".cu8": "uint8", ".cf64": "float64", ".fc64": "float64"}
SUFFIXES |= dict.fromkeys((".cs16", ".ci16", ".sc16"), "int16") | dict.fromkeys((".cf32", ".fc32", ".cfile"), "float32")
INSPECTED = 4096


def as_samples(parts: Array) -> Array:
    """Interleaved parts as complex numbers, wide enough to hold them exactly."""
    real = np.result_type(parts.dtype, np.float32)
    return parts.astype(real).view(np.result_type(real, np.complex64))


def check_bits(what: Any, values: Array) -> None:
    """Refuse packed bits that are not packed."""
    if values.size >= 64 and values.max() <= 1:
        raise ValueError(
            f"{what} holds only the bytes 0 and 1, so its bits are not packed; read them as codes, with offset=-0.5 "
            "(--code-offset -0.5) and, for a raw file, raw='uint8' (--raw uint8)"
        )


def _is_implausible(values: Array) -> bool:
    """Whether numbers look like the bytes of another type, or of the other byte order."""
    if values.dtype.kind == "f":
        sizes = abs(values[values != 0])
        return bool(len(sizes)) and bool(np.mean((sizes > 1e-30) & (sizes < 1e30)) < 0.7)
    real, imag = set(values[::2].tolist()), set(values[1::2].tolist())
    swapped = (
        values.itemsize == 2
        and (values < 0).any()
        and values.max() >= 256 > abs(values.byteswap().astype(int)).max()
        and (values % 256).any()
    )
    return bool(swapped) or (len(values) >= 64 and max(len(real), len(imag)) <= 4 and real != imag)


def open_raw(path: Path, raw: str, layout: Layout) -> Capture:
    """The samples run antenna by antenna for each pilot."""
    p, n = layout.sizes(f"{path}, a raw file,")
    order: Any = "<" if checks.one_of("byte_order", layout.byte_order, ("little", "big")) == "little" else ">"
    packed = checks.one_of("raw", raw, RAW_FORMATS) == "bits"
    dtype, size = (np.dtype(np.uint8), packed_size(p, n)) if packed else (np.dtype(raw).newbyteorder(order), 2 * p * n)
    if container := container_of(np.fromfile(path, np.uint8, 128).tobytes()):
        raise ValueError(
            f"{path} is a {container} file, not raw samples; leave out raw= (--raw), and name it for its format"
        )
    first = np.fromfile(path, dtype, INSPECTED)
    if packed:
        check_bits(path, first)
    elif _is_implausible(first):
        warnings.warn(
            f"{path} does not look like {layout.byte_order}-endian {raw}; "
            "check raw= (--raw) and byte_order= (--byte-order)",
            stacklevel=2,
        )

    def read(start: int, stop: int) -> Array:
        values = np.fromfile(path, dtype, (stop - start) * size, offset=start * size * dtype.itemsize)
        return values.reshape(-1, size) if packed else as_samples(values).reshape(-1, p, n)

    count = layout.whole(path, path.stat().st_size, size * dtype.itemsize, "bytes")
    return Capture(count, p, n, read, np.result_type(dtype, np.complex64).itemsize)
