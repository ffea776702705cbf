"""Checks of arguments. Each error names the argument, what came and what was expected."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.SeedSequence | None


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


def _scalar(value: Any) -> Any:
    """MATLAB has no scalars, only 1×1 arrays."""
    return value.reshape(())[()] if isinstance(value, np.ndarray) and value.size == 1 else value


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return an integer of at least `minimum`."""
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "iuf" and value % 1 == 0:
        value = int(value.item())
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} is {value!r}; expected an integer ≥ {minimum}")
    if int(value) < minimum:
        raise ValueError(f"{name} is {value}; expected an integer ≥ {minimum}")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return a finite real number above zero."""
    expected = f"expected a finite real number {'≥' if or_zero else '>'} 0"
    number = np.asarray(_scalar(value))
    if number.ndim or number.dtype.kind not in "iuf":
        raise TypeError(f"{name} is {value!r}; {expected}")
    if not (np.isfinite(number) and (number > 0 or (or_zero and number == 0))):
        raise ValueError(f"{name} is {value}; {expected}")
    return float(number)


def positives(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return finite positive float64 numbers, broadcast to `shape` and flattened."""
    values = as_array(name, _scalar(value))
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} has dtype {values.dtype}; expected real numbers > 0")
    if not (good := np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"{name} holds {values[~good].flat[0]}; expected finite numbers > 0")
    try:
        return np.broadcast_to(np.require(values, np.float64, "A"), shape).reshape(-1)
    except ValueError:
        raise ValueError(f"{name} has shape {values.shape}; expected a number, or one for each: {shape}") from None


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return one of the named choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}; expected one of {', '.join(map(repr, choices))}")
    return value


def instance(name: str, value: Any, kind: type, hint: str) -> None:
    """Require a type."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} is a {type(value).__name__}; expected {hint}")


def as_array(name: str, value: Any) -> Array:
    """View anything NumPy-compatible as an array, CPU tensors included."""
    if hasattr(value, "resolve_conj"):  # PyTorch keeps conjugation and gradients as flags
        value = value.detach().resolve_conj()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; expected a value everywhere")
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} is not an array of one shape and type; expected numbers in this process's memory"
        ) from error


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
