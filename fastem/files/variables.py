"""The arrays in a file, described before they are read."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastem import checks
from fastem.checks import Array

DEFAULT_MAX_BYTES = 8 * 2**30
LISTED = 12
_PARTS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
_LAST_INDEX = re.compile(r"^(.*[{(])\d+([})][^{(]*)$")


@dataclass(frozen=True)
class Variable:
    """A numeric array, with its axes as the program that wrote it shows them."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[tuple[slice, ...]], Array]  # takes a slice for each axis, or none for all
    streams: bool = False  # whether reading a slice leaves the rest on disk

    @property
    def n_bytes(self) -> int:
        """Its size once read as complex numbers, or as packed bits."""
        return math.prod(self.shape) * (
            1 if self.dtype == np.uint8 else np.result_type(self.dtype, np.complex64).itemsize
        )


def in_memory(name: str, array: Array) -> Variable:
    """Describe an array or a memory map."""
    return Variable(name, array.shape, array.dtype, lambda index: array[index] if index else array)


def to_complex(real: Array, imag: Array) -> Array:
    """Join two parts. Adding 1j·imag would turn an infinity into NaN, with a warning."""
    result = np.empty(real.shape, np.result_type(real, imag, np.complex64))
    result.real, result.imag = real, imag
    return result


def check_size(what: Any, n_bytes: int, max_bytes: float) -> None:
    """Refuse what is too large to read."""
    if n_bytes > max_bytes:
        raise checks.MemoryLimitError(
            f"{what} declares {checks.human_size(n_bytes)}; max_bytes (--max-bytes) is {checks.human_size(max_bytes)}"
        )


def imaginary_names(name: str) -> list[str]:
    """The lower-case names that the partner of a real part may have."""
    lower = name.lower()
    return [
        lower[: found.start()] + imag + lower[found.end() :]
        for real, imag in _PARTS
        for found in re.finditer(real, lower)
        if len(real) > 1 or not lower[found.end() : found.end() + 1].isalpha()
    ]


def join(real: Variable, imag: Variable) -> Variable:
    """Two real variables as one complex variable."""
    if real.shape != imag.shape or "c" in (real.dtype.kind, imag.dtype.kind):
        raise ValueError(
            f"variable names {describe([real])} and {describe([imag])}; expected two real arrays of one shape"
        )
    dtype = np.result_type(real.dtype, imag.dtype, np.complex64)
    return Variable(
        f"{real.name},{imag.name}",
        real.shape,
        dtype,
        lambda index: to_complex(real.read(index), imag.read(index)),
        real.streams,
    )


def _with_pairs(variables: Sequence[Variable]) -> Iterable[Variable]:
    reals = {v.name.lower(): v for v in variables if v.dtype.kind != "c"}
    yield from variables
    for variable in reals.values():
        partners = [reals[name] for name in imaginary_names(variable.name) if name in reals]
        yield from [join(variable, partner) for partner in partners if partner.shape == variable.shape][:1]


def _families(variables: Iterable[Variable]) -> dict[str, list[Variable]]:
    """Gather user{1}.h, user{2}.h and so on as user{i}.h."""
    families = defaultdict(list)
    for variable in variables:
        families[",".join(_LAST_INDEX.sub(r"\1i\2", part) for part in variable.name.split(","))].append(variable)
    return {members[0].name if len(members) == 1 else name: members for name, members in families.items()}


def describe(members: Sequence[Variable]) -> str:
    """Say what a variable or a family of them holds."""
    kind = "complex" if any(v.dtype.kind == "c" for v in members) else "real"
    return f"{kind} {members[0].shape}" + (f" × {len(members)}" if len(members) > 1 else "")


def listing(families: dict[str, list[Variable]]) -> str:
    """Name the candidates with their shapes."""
    names = [f"{name!r} {describe(members)}" for name, members in families.items()]
    return (
        "; ".join(names[:LISTED]) + (f"; and {len(names) - LISTED} more" if len(names) > LISTED else "")
        or "no numeric array"
    )


def list_families(variables: Sequence[Variable]) -> dict[str, list[Variable]]:
    """All that `variable=` can name."""
    return _families(_with_pairs(variables))


def _named(variables: Sequence[Variable], name: str) -> dict[str, list[Variable]]:
    name = name.strip().strip("/")
    if exact := [v for v in variables if v.name == name]:
        return {name: exact}
    pattern = re.sub(r"(\\[{(])(?:[a-z:]|\\\*)(\\[})])", r"\1\\d+\2", re.escape(name))
    if whole := [v for v in variables if re.fullmatch(pattern, v.name)]:
        return {name: whole}
    return _families(v for v in variables if re.fullmatch(f".*[./]{pattern}", v.name))


def choose(path: Any, variables: Sequence[Variable], wanted: str | Sequence[str] | None) -> list[Variable]:
    """Return the variable, or the family of variables, that holds the data."""
    families = list_families(variables)
    if wanted is not None:
        names = (
            wanted.split(",")
            if isinstance(wanted, str) and wanted not in families
            else [wanted]
            if isinstance(wanted, str)
            else list(wanted)
        )
        found = [{name: families[name]} if name in families else _named(variables, name) for name in names]
        if len(found) not in (1, 2) or any(len(matches) != 1 for matches in found):
            raise ValueError(
                f"variable is {wanted!r}, which does not name one array of {path}; it holds {listing(families)}"
            )
        parts = [next(iter(matches.values())) for matches in found]
        return parts[0] if len(parts) == 1 else [join(*pair) for pair in zip(*parts, strict=True)]
    tests: list[Callable[[Variable], bool]] = [
        lambda v: v.dtype.kind == "c" and math.prod(v.shape) > 1,
        lambda v: len(v.shape) > 2 and 2 in v.shape,
        lambda v: math.prod(v.shape) > 1 or len(families) == 1,
    ]
    for test in tests:
        if candidates := {name: members for name, members in families.items() if any(map(test, members))}:
            if len(candidates) > 1:
                raise ValueError(
                    f"{path} has several candidates: {listing(candidates)}. Choose one with variable= (--variable)"
                )
            return next(iter(candidates.values()))
    raise ValueError(f"{path} holds {listing(families)}; expected an array of complex numbers")


def axis_of(name: str, axis: int, variable: Variable) -> int:
    """Check an axis that the user has named."""
    if checks.count(name, axis, -len(variable.shape)) >= len(variable.shape):
        raise ValueError(
            f"{name} is {axis}; expected 0 to {len(variable.shape) - 1} for {variable.name!r} {variable.shape}"
        )
    return axis % len(variable.shape)


def as_complex(variable: Variable, complex_axis: int | None, taken: Sequence[int] = ()) -> tuple[Variable, int | None]:
    """Fold the axis that holds real and imaginary parts, which keeps a length of 1. Also returns that axis."""
    if variable.dtype.kind == "c":
        if complex_axis is not None:
            raise ValueError(f"complex_axis is {complex_axis}, but {variable.name!r} is complex already; expected none")
        return variable, None
    axes = [i for i, length in enumerate(variable.shape) if length == 2 and i not in taken]
    if complex_axis is not None:
        if (chosen := axis_of("complex_axis", complex_axis, variable)) not in axes:
            raise ValueError(f"complex_axis is {complex_axis}; expected a free axis of length 2 of {variable.shape}")
        axes = [chosen]
    if len(axes) != 1:
        remedy = (
            f"axes {axes} have length 2: choose with complex_axis= (--complex-axis)"
            if axes
            else "name two arrays with variable='real,imag'"
        )
        raise ValueError(
            f"{variable.name!r} is real {variable.shape}; expected complex numbers, or one axis of length 2; {remedy}"
        )
    axis = axes[0]

    def read(index: tuple[slice, ...]) -> Array:
        return to_complex(*np.split(variable.read(index), 2, axis))

    shape = (*variable.shape[:axis], 1, *variable.shape[axis + 1 :])
    return Variable(variable.name, shape, np.result_type(variable.dtype, np.complex64), read), axis
