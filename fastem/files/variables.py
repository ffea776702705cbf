"""The arrays in a file, described before they are read."""

import math
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array

LISTED = 12
_PARTS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
_LAST_INDEX = re.compile(r"^(.*[{(])\d+([})][^{(]*)$")

_PHASE = re.compile(r"phases?|phs|pha|angles?|ang|arg|polar")
_AMPLITUDE = re.compile(r"amp(l|s|litudes?)?|mag(s|n|nitudes?)?|abs|modulus|dbm?")
POLAR = "which names amplitude or phase; expected real and imaginary parts. Convert them: amplitude · exp(j · phase)"


class UnreadableError(ValueError):
    """Why a file cannot be read, in words for its owner. The file's name is put in front."""


def natural(name: Any) -> list[str | int]:
    """A key that sorts the numbers in names by value."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(name)))]


@dataclass(frozen=True)
class Variable:
    """A numeric array, with its axes as the program that wrote it shows them."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[tuple[slice, ...]], Array]  # takes a slice for each axis, or none for all
    streams: bool = False  # whether reading a slice leaves the rest on disk
    maps: bool = False  # and whether reading all of it does
    obstacle: str = ""  # why it cannot be read

    @property
    def n_bytes(self) -> int:
        """Its size once read as complex numbers, or as packed bits."""
        return math.prod(self.shape) * (1 if self.dtype == np.uint8 and len(self.shape) == 2 else self.itemsize)

    @property
    def itemsize(self) -> int:
        """The bytes of one entry once read, as a complex number or a part of one."""
        return np.result_type(self.dtype, np.float32).itemsize


def in_memory(name: str, array: Array) -> Variable:
    """Describe an array or a memory map."""
    return Variable(name, array.shape, array.dtype, lambda index: array[index] if index else array)


def unreadable(name: str, size: int | None, obstacle: str) -> Variable:
    """An array of about this many numbers, if that is known, which may be the data but cannot be read."""

    def read(_: tuple[slice, ...]) -> Array:
        raise UnreadableError(f"{name!r} {obstacle}")

    return Variable(name, () if size is None else (size,), np.dtype(complex), read, obstacle=obstacle)


def is_polar(name: str, amplitude: bool = True) -> bool:
    """Whether a label speaks of phase, or of amplitude. 'In-phase' is a real part."""
    words = re.findall("[a-z]+", re.sub(r"in[-_ ]?phase", "", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    return any(_PHASE.fullmatch(word) or (amplitude and _AMPLITUDE.fullmatch(word)) for word in words)


def to_complex(real: Array, imag: Array) -> Array:
    """Join two parts. Adding 1j·imag would turn an infinity into NaN, with a warning."""
    result = np.empty(real.shape, np.result_type(real, imag, np.complex64))
    result.real, result.imag = real, imag
    return result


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
    if is_polar(real.name.rpartition("/")[2]) and imag.name.lower() not in imaginary_names(real.name):
        raise ValueError(f"variable is '{real.name},{imag.name}', {POLAR}")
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
    shapes = Counter(member.shape for member in members)
    listed = [f"{shape}" + f" × {count}" * (count > 1) for shape, count in list(shapes.items())[:3]]
    return f"{kind} {', '.join(listed)}" + f" and {len(shapes) - 3} more shapes" * (len(shapes) > 3)


def listing(families: dict[str, list[Variable]]) -> str:
    """Name the candidates with their shapes."""
    names = [f"{name!r} {describe(members)}" for name, members in families.items()]
    return (
        "; ".join(names[:LISTED]) + (f"; and {len(names) - LISTED} more" if len(names) > LISTED else "")
        or "no numeric array"
    )


def list_families(variables: Sequence[Variable]) -> dict[str, list[Variable]]:
    """All that `variable=` can name."""
    return _families(_with_pairs([v for v in variables if not v.obstacle]))


def _named(variables: Sequence[Variable], name: str) -> dict[str, list[Variable]]:
    name = name.strip().strip("/")
    stored = name.replace("/value/", ".").removesuffix("/value")  # as HDF5 itself names a variable of Octave's
    if exact := [v for v in variables if v.name == name] or [v for v in variables if v.name == stored]:
        return {name: exact}
    pattern = re.sub(r"(\\[{(])(?:[a-z:]|\\\*)(\\[})])", r"\1\\d+\2", re.escape(name))
    for whole in (pattern, re.escape(name).replace(r"\{i\}", r"\d+")):  # cells, or numbered names
        if members := [v for v in variables if re.fullmatch(whole, v.name)]:
            return {name: sorted(members, key=lambda v: natural(v.name))}
    return _families(v for v in variables if re.fullmatch(f".*[./]{pattern}", v.name))


def check_rivals(
    path: Any, variables: Sequence[Variable], chosen: Sequence[Variable], remedy: str = "variable= (--variable)"
) -> None:
    """Name the arrays that cannot be read, and refuse a guess that may only stand in for one of them."""
    if not (rivals := [v for v in variables if v.obstacle]):
        return
    note, size = "; ".join(f"{v.name!r} {v.obstacle}" for v in rivals[:3]), sum(math.prod(v.shape) for v in chosen)
    sure = any(sum(length > 1 for length in v.shape) > (1 if v.dtype.kind == "c" else 2) for v in chosen)
    if not chosen:
        raise ValueError(f"cannot read {path}: {note}")
    if any(v.shape[0] >= size if v.shape else not sure for v in rivals):
        raise ValueError(f"cannot read {path}: {note}. If {chosen[0].name!r} is meant, pass {remedy}")
    warnings.warn(f"{path}: {chosen[0].name!r} is read, but {note}", stacklevel=2)


def choose(
    path: Any, variables: Sequence[Variable], wanted: str | Sequence[str] | None, least: int = 1
) -> list[Variable]:
    """Return the variable, or the family of variables, that holds the data: `least` complex numbers or more."""
    families = list_families(variables)
    if wanted is not None:
        names = (
            wanted.split(",")
            if isinstance(wanted, str) and wanted not in families
            else [wanted]
            if isinstance(wanted, str)
            else list(wanted)
        )
        named = [members for name in names for members in _named(variables, name).values()]
        check_rivals(path, [v for members in named for v in members], [])
        found = [{name: families[name]} if name in families else _named(variables, name) for name in names]
        if len(found) not in (1, 2) or any(len(matches) != 1 for matches in found):
            raise ValueError(
                f"variable is {wanted!r}, which does not name one array of {path}; it holds {listing(families)}"
            )
        parts = [next(iter(matches.values())) for matches in found]
        if len(parts[0]) != len(parts[-1]):
            raise ValueError(f"variable is {wanted!r}; expected as many real as imaginary parts in {path}")
        return parts[0] if len(parts) == 1 else [join(*pair) for pair in zip(*parts, strict=True)]
    tests: list[Callable[[Variable], bool]] = [
        lambda v: v.dtype.kind == "c" and math.prod(v.shape) >= max(least, 2),
        lambda v: len(v.shape) > 2 and 2 in v.shape and math.prod(v.shape) >= least,
        lambda v: v.dtype == np.uint8 and least > 1 and math.prod(v.shape) >= least / 4,
        lambda v: v.dtype.kind == "c" and math.prod(v.shape) > 1,
        lambda v: (math.prod(v.shape) > 1 and v.dtype != bool) or len(families) == 1,
    ]
    for test in tests:
        if candidates := {name: members for name, members in families.items() if any(map(test, members))}:
            if len(candidates) > 1:
                pattern, count = Counter(re.sub(r"\d+(?=\D*$)", "{i}", name) for name in candidates).most_common(1)[0]
                raise ValueError(
                    f"{path} has several candidates: {listing(candidates)}. Choose one with variable= (--variable)"
                    + f", or stack the numbered ones with {pattern!r}" * (count > 1)
                )
            check_rivals(path, variables, next(iter(candidates.values())))
            return next(iter(candidates.values()))
    check_rivals(path, variables, [])
    raise ValueError(f"{path} holds {listing(families)}; expected an array of complex numbers")


def axis_of(name: str, axis: int, variable: Variable) -> int:
    """Check an axis that the user has named."""
    if checks.count(name, axis, -len(variable.shape)) >= len(variable.shape):
        raise ValueError(
            f"{name} is {axis}; expected 0 to {len(variable.shape) - 1} for {variable.name!r} {variable.shape}"
        )
    return axis % len(variable.shape)


def as_complex(variable: Variable, complex_axis: int | None, taken: Sequence[int] = ()) -> tuple[Variable, int | None]:
    """Join the real and imaginary parts that alternate along an axis. Also returns that axis, if it is used up."""
    if variable.dtype.kind == "c":
        if complex_axis is not None:
            raise ValueError(f"complex_axis is {complex_axis}, but {variable.name!r} is complex already; expected none")
        return variable, None
    if is_polar(own := re.split("[./]", variable.name)[-1], amplitude=False) and is_polar(_PHASE.sub("", own.lower())):
        raise ValueError(f"the array is {variable.name!r}, {POLAR}")
    axes = [i for i, length in enumerate(variable.shape) if length == 2 and i not in taken]
    if complex_axis is not None:
        axes = [axis_of("complex_axis", complex_axis, variable)]
        if variable.shape[axes[0]] % 2:
            raise ValueError(f"complex_axis is {complex_axis}; expected an axis of even length of {variable.shape}")
    if len(axes) != 1:
        remedy = (
            f"axes {axes} have length 2: choose with complex_axis= (--complex-axis)"
            if axes
            else "name an axis of alternating parts with complex_axis= (--complex-axis), "
            "or two arrays 'REAL,IMAG' with variable= (--variable)"
        )
        raise ValueError(
            f"{variable.name!r} is real {variable.shape}; expected complex numbers, or one axis of length 2; {remedy}"
        )
    axis = axes[0]

    def read(index: tuple[slice, ...]) -> Array:
        parts = list(index or [slice(None)] * len(shape))
        start, stop, _ = parts[axis].indices(shape[axis])
        parts[axis] = slice(2 * start, 2 * stop)
        values = np.moveaxis(variable.read(tuple(parts)), axis, 0)
        return np.moveaxis(to_complex(values[::2], values[1::2]), 0, axis)

    shape = (*variable.shape[:axis], variable.shape[axis] // 2, *variable.shape[axis + 1 :])
    joined = Variable(variable.name, shape, np.result_type(variable.dtype, np.complex64), read)
    return joined, axis if shape[axis] == 1 and axis not in taken else None
