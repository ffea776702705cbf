"""What the kernels are written in: SIMD vectors, tables, compiler flags and a disk cache."""
