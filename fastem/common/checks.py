"""Checks of arguments. Each error names the argument, what came and what was expected."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.SeedSequence | None
LARGEST_COUNT = 2**63 - 1
NARROW_TENSORS = ("torch.complex32", "torch.bfloat16")  # which NumPy lacks
LARGEST_DB = 300.0  # keeps a power ratio within float32


class MemoryLimitError(MemoryError, ValueError):
    """A table or a file would pass the stated memory limit. Nothing has been allocated."""


def human_size(n_bytes: float) -> str:
    """Format a number of bytes."""
    power = min(int(math.log2(max(n_bytes, 1))) // 10, 5)
    return f"{n_bytes / 1024**power:.4g} {('B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB')[power]}"


def check_size(what: Any, n_bytes: float, max_bytes: float) -> None:
    """Refuse what is too large to read."""
    if n_bytes > max_bytes:
        raise MemoryLimitError(
            f"{what} declares {human_size(n_bytes)}; max_bytes= (--max-bytes) is {human_size(max_bytes)}"
        )


def _scalar(name: str, value: Any) -> Any:
    """MATLAB has no scalars, only 1×1 arrays; and a tensor of one entry is a number."""
    if isinstance(value, np.generic) or not hasattr(value, "shape"):
        return value
    array = as_array(name, value)
    return array.reshape(())[()] if array.size == 1 else array


def _shown(value: Any) -> str:
    """A number too long to print, or text that looks like a number, is named as such."""
    if isinstance(value, int) and abs(value) > LARGEST_COUNT:
        return f"about {'-' * (value < 0)}1e{math.log10(abs(value)):.0f}, which is out of range"
    return f"the text {value!r}" if isinstance(value, str) else repr(value)


def count(name: str, value: Any, minimum: int = 1, maximum: float = LARGEST_COUNT) -> int:
    """Return an integer of at least `minimum`."""
    number = _scalar(name, value)
    if number is not value and isinstance(number, np.floating) and float(number).is_integer():
        number = int(number)
    if isinstance(number, bool) or not isinstance(number, numbers.Integral):
        raise TypeError(f"{name} is {_shown(value)}; expected an integer ≥ {minimum}")
    if not minimum <= int(number) <= maximum:
        raise ValueError(f"{name} is {_shown(int(number))}; expected an integer ≥ {minimum}")
    return int(number)


def stored_count(name: str, value: Any, minimum: int = 1) -> int:
    """As `count`, for a number from a file, where other programs write 3 as 3.0."""
    return count(name, int(value) if isinstance(value, float) and value.is_integer() else value, minimum)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return a finite real number above zero."""
    expected = f"expected a finite real number {'≥' if or_zero else '>'} 0"
    number = np.asarray(_scalar(name, value))
    if number.ndim or number.dtype.kind not in "iuf":
        raise (ValueError if type(value) is int else TypeError)(f"{name} is {_shown(value)}; {expected}")
    if not (np.isfinite(number) and (number > 0 or (or_zero and number == 0))):
        raise ValueError(f"{name} is {value}; {expected}")
    return float(number)


def positives(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return finite positive float64 numbers, broadcast to `shape` and flattened."""
    values = as_array(name, _scalar(name, value))
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} has dtype {values.dtype}; expected real numbers > 0")
    if not (good := np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"{name} holds {values[~good].flat[0]}; expected finite numbers > 0")
    try:
        return np.broadcast_to(np.require(values, np.float64, "A"), shape).reshape(-1)
    except ValueError:
        raise ValueError(f"{name} has shape {values.shape}; expected a number, or one for each: {shape}") from None


def decibels(name: str, value: float) -> float:
    """Return the power ratio of this many dB."""
    if not abs(value) <= LARGEST_DB:
        raise ValueError(f"{name} is {value:g}, which is out of range; expected ±{LARGEST_DB:g} dB at most")
    return float(10 ** (value / 10))


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; expected one of {', '.join(map(repr, choices))}")
    return value


def instance(name: str, value: Any, kind: type, hint: str) -> None:
    """Require a type."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} is a {type(value).__name__}; expected {hint}")


def is_lazy(value: Any) -> bool:
    """Whether Dask has yet to compute it. An xarray in memory has Dask's method too, but no graph."""
    return hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None


def lazy_or_array(name: str, value: Any) -> Any:
    """A Dask array, also the one inside an xarray; or else as `as_array`."""
    return (value.data if hasattr(value, "dims") else value) if is_lazy(value) else as_array(name, value)


def _plain(value: Any) -> Any:
    """Compute what is lazy, and let go of what only PyTorch knows. Lists keep the masks of their items."""
    if hasattr(value, "resolve_conj"):  # PyTorch keeps conjugation, negation and gradients as flags
        value = value.detach().resolve_conj().resolve_neg()
        if str(value.dtype) in NARROW_TENSORS:
            return value.cfloat() if value.is_complex() else value.float()
        return value
    if is_lazy(value):
        return value.compute()
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float, complex, np.ndarray}:
        items = [np.asanyarray(_plain(item)) for item in value]
        return np.ma.stack(items) if any(map(np.ma.is_masked, items)) else items
    return value


def as_array(name: str, value: Any) -> Array:
    """View anything NumPy-compatible as an array, CPU tensors included."""
    if type(value) is np.ndarray:
        return value
    try:
        array = np.asanyarray(_plain(value))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is not an array of one shape and type; expected numbers in this process's memory"
        ) from error
    if type(array) is not np.ndarray and np.ma.is_masked(array):  # numpy.ma is slow to import
        raise ValueError(f"{name} has masked entries; expected a value everywhere")
    return np.asarray(array)


def finite(name: str, value: Any) -> Array:
    """Return an array of finite numbers."""
    array = as_array(name, value)
    if array.dtype.kind not in "iufc":
        raise TypeError(f"{name} has dtype {array.dtype}; expected numbers")
    if not (good := np.isfinite(array)).all():
        where = [int(i) for i in np.unravel_index(np.argmin(good), array.shape)]
        raise ValueError(f"{name}{where} is {array[tuple(where)]}; expected finite numbers")
    return array


def array_shape(value: Any, n_antennas: int) -> tuple[int, int]:
    """Return (rows, columns). A linear array has one row."""
    if value is None:
        return 1, n_antennas
    if np.shape(value) != (2,):
        raise ValueError(f"array_shape is {value!r}; expected (rows, columns)")
    rows, columns = (count("array_shape", side) for side in value)
    if rows * columns != n_antennas:
        raise ValueError(f"array_shape is {(rows, columns)}; expected rows × columns = {n_antennas} antennas")
    return (1, n_antennas) if columns == 1 else (rows, columns)


def frozen(array: Any, dtype: Any) -> Array:
    """Return a read-only copy."""
    copy = np.array(array, dtype)
    copy.flags.writeable = False
    return copy
