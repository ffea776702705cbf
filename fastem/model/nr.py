"""The uplink's shared channel in 5G NR: TS 38.211, §5.2.1, §5.3.1, §5.4 and §6.4.1.1."""

from collections.abc import Sequence

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array
from fastem.model.grid import ResourceGrid
from fastem.model.qam import check_order

N_SYMBOLS = 14
SPACINGS = (15e3, 30e3, 60e3, 120e3)
SKIPPED = 1600  # outputs of the Gold sequence's registers
# The first symbols of the DMRS, by their length and the additional position: Tables 6.4.1.1.3-3 and -4, for 14 symbols.
POSITIONS = {1: ((2,), (2, 11), (2, 7, 11), (2, 5, 8, 11)), 2: ((2,), (2, 10))}


def gold_sequence(seed: int, count: int) -> Array:
    """c(n) of §5.2.1. Each register's recurrence reaches back by 28 places at least, so 28 follow at once."""
    x = np.zeros((2, SKIPPED + count + 59), np.uint8)
    x[0, 0], x[1, :31] = 1, seed >> np.arange(31) & 1
    for n in range(0, SKIPPED + count, 28):
        x[:, n + 31 : n + 59] = x[:, n : n + 28] ^ x[:, n + 3 : n + 31]
        x[1, n + 31 : n + 59] ^= x[1, n + 1 : n + 29] ^ x[1, n + 2 : n + 30]
    return (x[0] ^ x[1])[SKIPPED : SKIPPED + count]


def _dmrs(cell_id: int, slot: int, symbol: int, count: int) -> Array:
    seed = (2**17 * (N_SYMBOLS * slot + symbol + 1) * (2 * cell_id + 1) + 2 * cell_id) % 2**31
    return (1 - 2.0 * gold_sequence(seed, 2 * count)).view(complex) / np.sqrt(2)


def _within(name: str, value: int, low: int, high: int, why: str) -> int:
    if not low <= (number := checks.count(name, value, low)) <= high:
        raise ValueError(f"{name} is {number}; expected {low} to {high}{why}")
    return number


def _timing(fft_size: int, numerology: int, slot: int, cycles: float) -> tuple[Array, Array]:
    """The prefixes, which are longer at every half millisecond, and the phases for a carrier of `cycles` a sample."""
    per_subframe = N_SYMBOLS << numerology
    prefixes = (9 + (np.arange(per_subframe) % (per_subframe // 2) == 0) * 2**numerology) * fft_size // 128
    own = slice(first := slot * N_SYMBOLS % per_subframe, first + N_SYMBOLS)
    return prefixes[own], -2 * np.pi * (cycles * (np.cumsum(prefixes + fft_size) - fft_size)[own] % 1)


def nr_grid(
    n_prb: int,
    fft_size: int,
    ports: Sequence[int],
    bits_per_symbol: int | Sequence[int],
    *,
    cell_id: int = 0,
    slot: int = 0,
    additional_position: int = 1,
    length: int = 1,
    n_cdm_groups: int = 2,
    subcarrier_spacing: float = 30e3,
    carrier_frequency: float = 0,
) -> ResourceGrid:
    """A PUSCH slot of 14 symbols in the middle of the band: mapping type A, DMRS type 1 from symbol 2, no precoding.

    The allocation starts at common resource block 0, and n_SCID is 0. Build a `ResourceGrid` for anything else.

    Args:
        n_prb: the resource blocks, which all users share.
        fft_size: a multiple of 128, so that the normal cyclic prefix has whole samples.
        ports: each user's DMRS port, from 0 to 3; or to 7 with a `length` of 2.
        bits_per_symbol: 2, 4, 6 or 8, for all users or for each.
        cell_id: the DMRS's scrambling identity.
        slot: its number in the frame.
        additional_position: 0 to 3, or to 1 with a `length` of 2.
        length: of the DMRS, 1 or 2 symbols.
        n_cdm_groups: the CDM groups without data, 1 or 2.
        subcarrier_spacing, carrier_frequency: in Hz. The carrier gives each symbol its phase.
    """
    if checks.positive("subcarrier_spacing", subcarrier_spacing) not in SPACINGS:
        raise ValueError(f"subcarrier_spacing is {subcarrier_spacing:g}; expected 15e3, 30e3, 60e3 or 120e3, in Hz")
    numerology, count = SPACINGS.index(subcarrier_spacing), 12 * _within("n_prb", n_prb, 1, 275, "")
    if checks.count("fft_size", fft_size) % 128 or fft_size < count:
        raise ValueError(f"fft_size is {fft_size}; expected a multiple of 128 that holds the {count} subcarriers")
    length, groups = (
        _within("length", length, 1, 2, " symbols"),
        _within("n_cdm_groups", n_cdm_groups, 1, 2, " (type 1)"),
    )
    more = _within("additional_position", additional_position, 0, len(POSITIONS[length]) - 1, f" for length={length}")
    slot = _within("slot", slot, 0, (10 << numerology) - 1, ", its number in the frame")
    cell_id = _within("cell_id", cell_id, 0, 65535, "")
    numbers = [_within("ports", p, 0, 4 * length - 1, f" for length={length}") for p in np.ravel(ports).tolist()]
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(f"ports is {numbers}; expected a different port for each user")
    if groups == 1 and any(port & 2 for port in numbers):
        raise ValueError(
            f"ports is {numbers}, but ports 2, 3, 6 and 7 lie in the second CDM group; expected n_cdm_groups=2"
        )
    orders = [check_order(q) for q in np.ravel(bits_per_symbol).tolist()]
    if len(orders) not in (1, len(numbers)):
        raise ValueError(
            f"bits_per_symbol holds {len(orders)} numbers; expected one, or one for each of {len(numbers)} ports"
        )

    places = (np.arange(count) - count // 2) % fft_size
    pilots = np.zeros((N_SYMBOLS, fft_size, len(numbers)), complex)
    bits = np.zeros(pilots.shape, int)
    bits[:, places] = orders
    for first in POSITIONS[length][more]:
        for step in range(length):
            values = np.sqrt(groups) * _dmrs(cell_id, slot, first + step, count // 2)
            bits[first + step, places if groups == 2 else places[::2]] = 0
            for u, port in enumerate(numbers):
                cover = (-1) ** ((port & 1) * np.arange(count // 2) + (port >> 2) * step)
                pilots[first + step, places[port >> 1 & 1 :: 2], u] = cover * values
    cycles = checks.positive("carrier_frequency", carrier_frequency, or_zero=True) / (fft_size * subcarrier_spacing)
    return ResourceGrid(pilots, bits, *_timing(fft_size, numerology, slot, cycles))
