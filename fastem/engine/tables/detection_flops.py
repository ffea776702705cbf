"""The operations of the detector's kernels, as the fields that they add up. `flops` states the conventions."""

from fastem.engine.tables.shared import Fields
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import packed, padded
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.solver.detector import FIT_STEPS

CAVITY, SITE = 15, 22  # `without_site` and `move_site`, with what their callers add


def _product(n_out: int, n_in: int) -> int:
    return 2 * LANES * n_in * (n_out + -n_out % 4)


def _load(width: int, n_users: int, n_taps: int) -> int:
    return width * (13 * n_users * n_taps + 4) + LANES * n_users


def narrowband(n: int, n_users: int, step: int) -> Fields:
    """For a frame. `step` is the quantizer's count for one real sample."""
    size, entries, samples = 2 * n_users, packed(2 * n_users, 0), 2 * n
    return {
        "load_flops": _load(padded(n), n_users, 1),
        "refit_flops": samples * LANES * (CAVITY + step + SITE) + _product(entries, samples) + _product(size, samples),
        "forward_flops": _product(samples, size) + _product(samples, entries),
        "correlate_flops": _product(samples, size) + LANES * (samples * (step + 1) + n * (2 + 8 * n_users)),
    }


def ofdm(n: int, n_users: int, n_taps: int, length: int, n_used: int, fft: int, step: int) -> Fields:
    """For an OFDM symbol. `fft` is the count of 16 transforms."""
    width, entries = padded(n), packed(2 * n_users, 0) * padded(n_used)
    ffts, samples, product = width // LANES * fft, 2 * length * width, 8 * n_used * n_users * width
    guard = product // 2 * (n_used < length)
    return {
        "load_flops": _load(width, n_users, n_taps) + n_users * (ffts + 2 * n_taps * width) + guard + 4 * width,
        "gram_flops": n_used * packed(n_users, 0) * (10 * width + 2 * LANES) + flops.dot(width),
        "refit_flops": samples * (step + 8) + 23 * width + ffts + product + 4 * LANES * n_used * n_users + entries,
        "forward_flops": product + ffts + 3 * samples + 2 * entries + 6 * n_users * padded(n_used),
        "correlate_flops": 2 * (product + ffts) + samples * (step + 2) + 7 * width,
    }


def symbols(n_users: int, n_bits: int, double: bool) -> Fields:
    """The small systems and the constellation, with this many bits on each axis."""
    size, levels = 2 * n_users, 1 << n_bits
    weigh = 2 + levels * (5 + flops.exp2(double))
    denoise = weigh + 4 * levels + 6
    inversion = sum(3 * k * k + 4 * k + 2 for k in range(size))
    return {
        "condition_flops": LANES * (inversion + 2 * size * size + 3 * size),
        "answer_flops": LANES * size * (denoise + 13),
        "fit_flops": LANES * (FIT_STEPS * (denoise + 25) + 6),
        "llr_flops": LANES * (weigh + n_bits * (levels + 1 + flops.log(double))),
        "soft_flops": LANES * (n_bits * (flops.exp2(double) + 9) + 3),
    }
