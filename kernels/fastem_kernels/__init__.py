"""Numba kernels of fastem. Private: the public interface is the `fastem` package.

All kernels work in normalised units: the prior has unit power and the pilots unit energy.
A complex vector is stored as *planes*: its real parts, padded with zeros to whole SIMD
vectors, then its imaginary parts.
"""
