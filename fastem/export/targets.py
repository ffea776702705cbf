"""The CPUs that an export can be built for, and how it checks that it runs on one."""

from typing import NamedTuple

from fastem.common import checks
from fastem.common.choices import TARGETS
from fastem_kernels.runtime import machine


def _bits(*positions: int) -> int:
    return sum(1 << position for position in positions)


class Target(NamedTuple):
    """An x86 level needs these bits of CPUID's leaves 1 (ECX), 7 (EBX) and 0x80000001 (ECX), and of XCR0."""

    name: str
    triple: str
    cpu: str
    needs: tuple[int, int, int, int] | None
    compiler: str  # that links for it on another machine


_X86, _AVX2 = "x86_64-unknown-linux-gnu", _bits(0, 9, 12, 13, 19, 20, 22, 23, 26, 27, 28, 29)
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


def find_target(name: str | None) -> Target:
    """None stands for the highest level of this CPU, so that the object can test for all that it uses."""
    triple, _, features = machine.host()
    if name is None and not triple.startswith("x86_64"):
        return Target(triple.partition("-")[0], triple, "generic", None, "cc")
    if name is None:
        level = next(
            level for level, needed in _FEATURES.items() if {f"+{f}" for f in needed} <= set(features.split(","))
        )
        return Target(level, triple, level, _LEVELS[level], "cc")
    checks.one_of("target", name, TARGETS)
    own = "aarch64-unknown-linux-gnu" if name == "aarch64" else _X86
    architecture = own.partition("-")[0]
    compiler = "cc" if triple.startswith(architecture) and "linux" in triple else f"{architecture}-linux-gnu-gcc"
    return Target(name, own, "generic" if name == "aarch64" else name, _LEVELS.get(name), compiler)
