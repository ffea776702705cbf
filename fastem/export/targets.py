"""The systems and CPUs that an export can be built for, and how it checks that it runs on one."""

import sys
from typing import NamedTuple

from fastem.common import checks
from fastem.common.choices import SYSTEMS, TARGETS
from fastem_kernels.runtime import machine


def _bits(*positions: int) -> int:
    return sum(1 << position for position in positions)


class Target(NamedTuple):
    """An x86 level needs these bits of CPUID's leaves 1 (ECX), 7 (EBX) and 0x80000001 (ECX), and of XCR0."""

    name: str
    system: str
    triple: str
    cpu: str
    needs: tuple[int, int, int, int] | None
    native: bool  # whether it has this machine's system and architecture

    @property
    def architecture(self) -> str:
        """As LLVM names it."""
        return self.triple.partition("-")[0]


_AVX2 = _bits(0, 9, 12, 13, 19, 20, 22, 23, 26, 27, 28, 29)
_LEVELS = {
    "x86-64": None,
    "x86-64-v3": (_AVX2, _bits(3, 5, 8), _bits(5), 0x06),
    "x86-64-v4": (_AVX2, _bits(3, 5, 8, 16, 17, 28, 30, 31), _bits(5), 0xE6),
}
_FEATURES = {
    "x86-64-v4": ("avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"),
    "x86-64-v3": ("avx2", "bmi2", "f16c", "fma", "lzcnt", "movbe"),
    "x86-64": (),
}
_SYSTEMS = {"linux": "unknown-linux-gnu", "windows": "w64-windows-gnu", "macos": "apple-macosx11.0.0"}
_IMPOSSIBLE = {
    ("windows", "aarch64"): "Windows on ARM is not supported; expected an x86-64 target, which it emulates",
    ("macos", "x86-64-v4"): "macOS hides AVX-512 from the test of the CPU; expected 'x86-64-v3' or 'aarch64'",
}


def find_target(name: str | None, system: str | None) -> Target:
    """None stands for this system, and for this CPU's highest level, so that the object can test for all it uses."""
    triple, _, features = machine.host()
    own = triple.partition("-")[0].replace("arm64", "aarch64")
    here = {"win32": "windows", "darwin": "macos"}.get(sys.platform, "linux")
    system = here if system is None else checks.one_of("system", system, SYSTEMS)
    if name is not None:
        checks.one_of("target", name, TARGETS)
    elif own == "x86_64":
        fitting = (
            level for level, needed in _FEATURES.items() if {f"+{f}" for f in needed} <= set(features.split(","))
        )
        name = next(level for level in fitting if (system, level) not in _IMPOSSIBLE)
    else:
        name = own
    if (system, name) in _IMPOSSIBLE:
        raise ValueError(f"system is {system!r} and target is {name!r}, but {_IMPOSSIBLE[system, name]}")
    architecture, cpu = ("x86_64", name) if name in _LEVELS else (name, "generic")
    native = (architecture, system) == (own, here)
    whole = triple if native and system == "linux" else f"{architecture}-{_SYSTEMS[system]}"
    return Target(name, system, whole, cpu, _LEVELS.get(name), native)
