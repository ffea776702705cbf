"""Link an object into a shared library, with each system's own flags."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path

from fastem.export.targets import Target

LIBRARIES = {"linux": "lib{}.so", "windows": "{}.dll", "macos": "lib{}.dylib"}
FLAGS = {
    "linux": "-shared -Wl,-z,relro,-z,now -Wl,-soname,{} -s -lm",
    "windows": "-shared -static-libgcc -s -Wl,--no-insert-timestamp",
    "macos": "-dynamiclib -install_name @rpath/{}",
}


def find_linker(target: Target) -> list[str]:
    """The C compiler that links for a target, here."""
    remedy = "or leave out shared= (--shared)"
    if target.native:
        chosen = os.environ.get("CC") or ("gcc" if target.system == "windows" else "cc")
        command = [chosen] if shutil.which(chosen) else shlex.split(chosen)
    elif target.system == "macos":
        raise ValueError(f"only a Mac of that architecture can link a library for macOS; export there, {remedy}")
    else:
        command = [f"{target.architecture}-{'w64-mingw32' if target.system == 'windows' else 'linux-gnu'}-gcc"]
    if not shutil.which(command[0]):
        raise FileNotFoundError(
            f"there is no C compiler {command[0]!r} to link a shared library; install one, {remedy}"
        )
    return command


def link(linker: list[str], target: Target, name: str, code: bytes, folder: Path) -> bytes:
    """The library of an object. It is made in `folder` under its own name, which it records."""
    library = LIBRARIES[target.system].format(name)
    (folder / f"{name}.o").write_bytes(code)
    command = [*linker, f"{name}.o", *FLAGS[target.system].format(library).split(), "-o", library]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise RuntimeError(f"{linker[0]} could not link the shared library: {done.stderr.strip()}")
    return (folder / library).read_bytes()
