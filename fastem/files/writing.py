"""Write results."""

import re
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.storage.atomic import PathLike, check_target, replacing
from fastem.storage.npz import write_members

SUFFIXES = (".npy", ".npz", ".mat")
MAX_MATLAB_BYTES = 2**31 - 2**10


def check_output(path: PathLike, overwrite: bool) -> Path:
    """Fail early if results cannot be written there."""
    checks.one_of(f"the suffix of {path}", Path(path).suffix.lower(), SUFFIXES)
    return check_target(path, overwrite)


def check_content(target: Path, sizes: list[int]) -> None:
    """Fail if the format cannot hold arrays of these bytes."""
    if target.suffix.lower() == ".npy" and len(sizes) != 1:
        raise ValueError(f"{target} would hold {len(sizes)} arrays; expected one for .npy, or use .npz or .mat")
    if target.suffix.lower() == ".mat" and max(sizes, default=0) > MAX_MATLAB_BYTES:
        raise ValueError(
            f"{target} would hold an array of {checks.human_size(max(sizes))}; expected under 2 GiB for .mat, "
            "or use .npz"
        )


def save_arrays(path: PathLike | None = None, /, *, overwrite: bool = False, **arrays: ArrayLike) -> None:
    """Write named arrays to .npz or .mat, or one array to .npy, whole or not at all."""
    path = cast(PathLike, arrays.pop("path", "")) if path is None else path  # by name, unless an array has that name
    if not isinstance(overwrite, bool | np.bool_ | int):
        raise TypeError(f"overwrite is a {type(overwrite).__name__}; expected True or False, and no array of that name")
    target = check_output(path, overwrite)
    pattern = r"[A-Za-z]\w{0,62}" if target.suffix.lower() == ".mat" else r"[^\0\\]+"
    if bad := [name for name in arrays if not re.fullmatch(pattern, name, re.ASCII)]:
        raise ValueError(
            f"{target} cannot hold an array named {bad[0]!r}; expected a letter, then letters, digits or _"
        )
    values: dict[str, Any] = {name: checks.as_array(name, array) for name, array in arrays.items()}
    if objects := [name for name, array in values.items() if array.dtype.hasobject]:
        raise TypeError(f"{objects[0]} holds Python objects; expected numbers")
    check_content(target, [array.nbytes for array in values.values()])
    with replacing(target, overwrite) as temporary, temporary.open("wb") as file:
        if target.suffix.lower() == ".npy":
            np.save(file, *values.values())
        elif target.suffix.lower() == ".npz":
            write_members(file, values)
        else:
            from scipy.io import savemat

            savemat(file, values, oned_as="column")
