"""Write an export."""

import re
import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from fastem.common import checks
from fastem.export import matlab
from fastem.export.header import header
from fastem.export.linking import LIBRARIES, find_linker, link
from fastem.export.object import Object
from fastem.export.products import Product
from fastem.export.targets import find_target
from fastem.storage.atomic import PathLike, check_target, replacing

KEYWORDS = """auto bool break case char const continue default do double else enum extern false float for goto if inline
    int long register restrict return short signed sizeof static struct switch true typedef union unsigned void
    volatile while"""
MARK = b"exported by fastem"


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return MARK in file.read(4096)


def _check_name(name: str, folder: Path) -> None:
    checks.instance("name", name, str, "a C identifier")
    if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) or name in KEYWORDS.split():
        raise ValueError(f"name is {name!r}; expected a C identifier: letters, digits and _, with no digit first")
    for path in folder.glob("*.h"):
        if path.stem != name and path.stem.upper() == name.upper() and _is_ours(path):
            raise ValueError(
                f"name is {name!r}, whose macros would be those of {path}; expected another, not only in case"
            )


def _stale(folder: Path, name: str, written: list[str]) -> list[Path]:
    """What was built from an earlier export of this name, and would not match the new header."""
    built = [*(folder / pattern.format(name) for pattern in LIBRARIES.values()), *folder.glob(f"{name}.mex*")]
    sources = [path for file in matlab.file_names(name) if (path := folder / file).is_file() and _is_ours(path)]
    return [path for path in built + sources if path.is_file() and path.name not in written]


def export(
    make: Callable[[], Product],
    folder: PathLike,
    name: str,
    target: str | None,
    system: str | None,
    shared: bool,
    mex: bool,
    overwrite: bool,
) -> list[Path]:
    """`Estimator.export`. No file is replaced before all are built."""
    place, chosen = Path(folder), find_target(target, system)
    _check_name(name, place)
    linker, files = find_linker(chosen) if shared else [], [f"{name}.o", f"{name}.h"]
    files += [LIBRARIES[chosen.system].format(name)] * bool(shared)
    files += matlab.file_names(matlab.check_name(name)) if mex else []
    place.mkdir(parents=True, exist_ok=True)
    paths, stale = [check_target(place / file, overwrite) for file in files], _stale(place, name, files)
    for path in stale:
        check_target(path, overwrite)
    built = Object(make(), name, chosen)
    contents = [built.code, header(built).encode("ascii")]
    if shared:
        with tempfile.TemporaryDirectory() as room:
            contents.append(link(linker, chosen, name, contents[0], Path(room)))
    contents += [text.encode("ascii") for text in matlab.sources(built)] if mex else []
    with ExitStack() as stack:
        for path, content in zip(paths, contents, strict=True):
            stack.enter_context(replacing(path, overwrite)).write_bytes(content)
        for path in stale:
            path.unlink()
    if stale:
        warnings.warn(f"{', '.join(map(str, stale))} came from an earlier export, and are removed", stacklevel=3)
    return paths
