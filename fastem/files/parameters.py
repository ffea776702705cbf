"""Read a receiver's small arrays: pilots, an offset or a response."""

from pathlib import Path

from fastem.common.checks import Array, check_size
from fastem.files.containers import Reading, open_variables
from fastem.files.text import Real
from fastem.files.variables import check_rivals, choose, list_families, listing


def split_source(source: Path) -> tuple[Path, str]:
    """FILE or FILE:VARIABLE."""
    file, _, variable = (source, "", "") if source.exists() or ":" not in source.name else str(source).rpartition(":")
    return Path(file), variable


def read_parameter(source: Path, name: str, max_bytes: float, real: Real = Real.UNLESS_TWO) -> Array:
    """Load a real or complex vector or matrix from FILE or FILE:VARIABLE. A row or a column is a vector.

    Among several arrays it takes the one whose name says what it is, or else the only vector.
    """
    file, variable = split_source(source)
    with open_variables(file, Reading(max_bytes, None, variable or None, real)) as variables:
        families = list_families(variables)
        if variable:
            families = {variable: choose(file, variables, variable)}
        halves = {part for joined in families if "," in joined for part in joined.split(",")}
        arrays = [members[0] for key, members in families.items() if len(members) == 1 and key not in halves]
        named = [v for v in arrays if name.removesuffix("s") in v.name.lower() and max(v.shape, default=1) > 1]
        vectors = [v for v in arrays if sum(length > 1 for length in v.shape) == 1]
        found = next((group[0] for group in (named, vectors, arrays) if len(group) == 1), None)
        if not variable and found not in named:
            check_rivals(file, variables, [found] if found else [], f"{file}:{found.name if found else 'NAME'}")
        if found is None or sum(length > 1 for length in found.shape) > 2:
            raise ValueError(
                f"{file} holds {listing(families)}; expected one vector or matrix of {name}, or {file}:NAME"
            )
        check_size(file, found.n_bytes, max_bytes)
        values = found.read(()).astype(complex).squeeze()
    return values.reshape(values.shape or 1)
