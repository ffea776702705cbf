"""What the kernels are compiled for."""

from numba.core.registry import cpu_target


def target():
    """LLVM's name of the CPU, and its features."""
    _, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    return cpu, features.split(",")


def vector_bits():
    features = target()[1]
    return 512 if "+avx512f" in features else 256 if "+avx2" in features else 128
