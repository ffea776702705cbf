"""What the kernels are compiled for."""

from fastem_kernels.runtime.machine import host


def target():
    """LLVM's name of the CPU, and its features."""
    _, cpu, features = host()
    return cpu, features.split(",")


def vector_bits():
    features = target()[1]
    return 512 if "+avx512f" in features else 256 if "+avx2" in features else 128
