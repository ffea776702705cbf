"""List the variables of a file, by its format. No pickle is ever loaded."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from fastem.common import checks
from fastem.common.choices import CSV_LAYOUTS, MAX_BYTES
from fastem.files import matlab, numpy
from fastem.files.text import Real, read_table
from fastem.files.variables import UnreadableError, Variable, in_memory
from fastem.storage.causes import raise_system_error
from fastem.storage.npz import refuse_lfs_pointer

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", *TEXT_SUFFIXES)
SAVE = "save the array as .npy or .mat"
FOREIGN = {
    rb"\x80[\x02-\x05]\x8a\x0al\xfc\x9c|.{8}\{.*\"data_offsets\"": f"a PyTorch file; in PyTorch, {SAVE}",
    rb"\x80[\x02-\x05][\x95c(}\]]|c(numpy|copy_reg)[\w.]*\n": f"a pickle, which is never loaded; {SAVE}",
    rb"PAR1": f"a Parquet file; {SAVE}, or the table as CSV",
    rb"ARROW1|FEA1": f"an Arrow or Feather file; {SAVE}, or the table as CSV",
    rb"\x1f\x8b": "compressed with gzip; unpack it first",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "a compressed archive; unpack it first",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save its sheet as CSV",
}


@dataclass(frozen=True)
class Reading:
    """What the formats need to know before they list a file."""

    max_bytes: float = MAX_BYTES
    csv_layout: str | None = None
    variable: str | Sequence[str] | None = None  # lets other cells and structs stay unread
    real: Real = Real.NEVER


@contextmanager
def _hdf5(path: Path, is_matlab: bool, max_bytes: float) -> Iterator[list[Variable]]:
    import h5py

    from fastem.files.hdf5 import Walk

    with h5py.File(path, "r") as root:
        yield list(Walk(is_matlab, max_bytes).variables("", root))


def container_of(magic: bytes) -> str | None:
    """The binary format that starts with these 128 bytes."""
    if magic[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB"
    starts = {b"\x93NUMPY": "NumPy", b"PK\x03\x04": "zip", b"\x89HDF\r\n": "HDF5", b"MATLAB 7.3": "HDF5"}
    return next((name for start, name in starts.items() if magic.startswith(start)), None)


def foreign_format(magic: bytes) -> str | None:
    """What a file is, and what to do about it, if it starts as one of a known format that is not read."""
    return next((words for start, words in FOREIGN.items() if re.match(start, magic, re.DOTALL)), None)


@contextmanager
def _readers(path: Path, reading: Reading) -> Iterator[list[Variable]]:
    import h5py

    with path.open("rb") as file:
        magic = file.read(512)
    container, is_text = container_of(magic), path.suffix.lower() in TEXT_SUFFIXES
    octave = re.search(rb"^# name: .*\s+# type: (.*)|^Octave-1-", magic, re.MULTILINE)
    if container == "NumPy":
        yield numpy.npy(path)
    elif container == "zip":
        with zipfile.ZipFile(path) as archive:
            if any(name.startswith("xl/") for name in archive.namelist()):
                raise UnreadableError("it is an Excel workbook; save its sheet as CSV")
            if any(name.endswith("/data.pkl") for name in archive.namelist()):
                raise UnreadableError(f"it is a PyTorch file, whose pickle is never loaded; in PyTorch, {SAVE}")
            yield numpy.npz(archive)
    elif container == "HDF5" or h5py.is_hdf5(path):
        with _hdf5(path, magic.startswith(b"MATLAB"), reading.max_bytes) as variables:
            yield variables
    elif container == "MATLAB":
        names = reading.variable.split(",") if isinstance(reading.variable, str) else reading.variable or ()
        yield list(matlab.version_5(path, reading.max_bytes, {re.split("[.({]", name.strip())[0] for name in names}))
    elif foreign := foreign_format(magic):
        raise UnreadableError(f"it is {foreign}")
    elif octave and not (is_text and octave[1] and octave[1].strip() == b"matrix"):
        raise UnreadableError("it is in Octave's own format; in Octave, load it and write it again with save -v7")
    elif is_text:
        yield [in_memory(path.stem, read_table(path, reading.csv_layout, reading.max_bytes, reading.real))]
    elif matlab.is_version_4(magic):
        yield list(matlab.version_4(path, reading.max_bytes))
    else:
        raise UnreadableError(
            "its content is none of NumPy, MATLAB and HDF5; "
            f"if it is a table of text, give it a name that ends in {', '.join(TEXT_SUFFIXES)}"
        )


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """The libraries raise errors of every kind for a damaged file, in words that mean nothing to its owner."""
    try:
        yield
    except (checks.MemoryLimitError, FileNotFoundError, PermissionError, Warning):
        raise
    except UnreadableError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except MemoryError:
        raise MemoryError(f"cannot read {path}: this machine has too little memory for it") from None
    except Exception as error:
        raise_system_error(error, path)
        raise ValueError(f"cannot read {path}: it is damaged or cut short; copy or save it again") from error


@contextmanager
def open_variables(path: Path, reading: Reading) -> Iterator[list[Variable]]:
    """Yield the non-empty numeric arrays of a file, readable within the block."""

    def guarded(variable: Variable) -> Variable:
        return replace(variable, read=explained(path)(variable.read))

    if reading.csv_layout is not None:
        checks.one_of("csv_layout", reading.csv_layout, CSV_LAYOUTS)
    refuse_lfs_pointer(path)
    with ExitStack() as stack:
        with explained(path):
            variables = stack.enter_context(_readers(path, reading))
        yield [guarded(v) for v in variables if v.dtype.kind in "biufc" and 0 not in v.shape]
