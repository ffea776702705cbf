"""Between taps and subcarriers.

H[k] = Σ_l h[l] exp(−2πj k (l − n_early) / M) on a grid of M subcarriers, with no further scale. `n_early` taps
precede the first path. Subcarriers run along the axis before the antennas, in the FFT's order unless `centred`.
"""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array

NOTABLE = 0.1  # a share of the power that is left out
PROFILED = 2**21  # values from which the best n_early is found


def subcarrier_numbers(n_subcarriers: int, used: ArrayLike | None, centred: bool) -> Array:
    """The index k of each subcarrier that is in use."""
    grid = np.arange(checks.count("n_subcarriers", n_subcarriers)) - n_subcarriers // 2 * bool(centred)
    if used is None:
        return grid
    chosen = checks.as_array("used", used)
    if chosen.dtype == bool and chosen.shape == grid.shape:
        chosen = np.flatnonzero(chosen)
    valid = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
    signed = bool(valid and centred and chosen.min() < 0)
    reach = (-(len(grid) // 2), len(grid) // 2) if signed else (-len(grid), len(grid) - 1)
    if not (valid and reach[0] <= chosen.min() <= chosen.max() <= reach[1] and len(set(grid[chosen])) == len(chosen)):
        raise ValueError(
            f"used is {chosen.dtype}{chosen.shape}; expected distinct positions on the grid of {len(grid)}, "
            "signed numbers counted from the carrier, or a mask"
        )
    return chosen.astype(np.int64) if signed else grid[chosen]


def _transform(frequencies: Array, n_subcarriers: int, n_taps: int, n_early: int) -> Array:
    if n_taps > n_subcarriers:
        raise ValueError(f"n_subcarriers is {n_subcarriers}; expected at least the number of taps, {n_taps}")
    delays = np.arange(n_taps) - checks.count("n_early", n_early, -n_subcarriers)
    return np.exp(-2j * np.pi * (np.outer(frequencies, delays) % n_subcarriers) / n_subcarriers)


def _rows(name: str, value: ArrayLike, what: str) -> Array:
    values = checks.finite(name, value)
    if values.ndim < 2 or not values.shape[-2]:
        raise ValueError(f"{name} has shape {values.shape}; expected (..., {what}, N)")
    return values


def _grid_of(
    name: str, length: int, n_subcarriers: int | None, used: ArrayLike | None, centred: bool
) -> tuple[Array, int]:
    mask = used is not None and checks.as_array("used", used).dtype == bool
    if used is not None and n_subcarriers is None and not mask:
        raise ValueError("used is given without n_subcarriers; expected the size of the whole grid as well")
    size = n_subcarriers if n_subcarriers is not None else np.asarray(used).size if mask else length
    if len(frequencies := subcarrier_numbers(size, used, centred)) != length:
        raise ValueError(f"{name} has {length} subcarriers; expected {len(frequencies)}, or their positions as used=")
    return frequencies, size


def to_subcarriers(
    h: ArrayLike, n_subcarriers: int, *, used: ArrayLike | None = None, centred: bool = False, n_early: int = 0
) -> Array:
    """The frequency response (..., subcarriers, N) of taps (..., L, N): by default `np.fft.fft(h, M, axis=-2)`.

    Args:
        n_subcarriers: M, the size of the whole grid.
        used: the positions on that grid to return, or a mask; leave out the guard bands with it. If any is
            negative, they are subcarrier numbers counted from the carrier, as in 802.11, whatever `centred` says.
        centred: the grid runs from −M/2 upward, as after `fftshift`, and not from 0.
        n_early: the taps before the first path. Tap l then has the delay l − n_early.
    """
    taps = _rows("h", h, "L")
    matrix = _transform(subcarrier_numbers(n_subcarriers, used, centred), n_subcarriers, taps.shape[-2], n_early)
    return matrix.astype(np.result_type(taps, np.complex64)) @ taps


def to_taps(
    h_frequency: ArrayLike,
    n_taps: int,
    *,
    n_subcarriers: int | None = None,
    used: ArrayLike | None = None,
    centred: bool = False,
    n_early: int = 0,
    return_left_out: bool = False,
) -> Any:
    """The taps (..., L, N) that fit frequency responses (..., subcarriers, N) best: the inverse of `to_subcarriers`.

    With guard bands, give the whole grid's `n_subcarriers` and the positions `used`. Subcarriers that are zero in
    every channel count as guard bands too. It warns if the taps leave out over a tenth of the power; with
    `return_left_out` it returns that share beside them instead.
    """
    values = _rows("h_frequency", h_frequency, "subcarriers")
    frequencies, size = _grid_of("h_frequency", values.shape[-2], n_subcarriers, used, centred)
    if checks.count("n_taps", n_taps) > len(frequencies):
        raise ValueError(f"n_taps is {n_taps}; expected at most the number of subcarriers, {len(frequencies)}")
    filled = values.any(axis=(*range(values.ndim - 2), -1))
    if n_taps <= filled.sum() < filled.size:
        values, frequencies = values[..., filled, :], frequencies[filled]
    left, gains, right = np.linalg.svd(_transform(frequencies, size, n_taps, n_early), full_matrices=False)
    seen, total = left.conj().T @ values, max(float(np.sum(abs(values) ** 2, dtype=float)), 1e-300)
    misfit = max(1 - float(np.sum(abs(seen) ** 2)) / total, 0.0)
    # Guard bands hide some combinations of taps, where the misfit would grow into large false ones.
    noise = misfit * n_taps * len(frequencies) / max(len(frequencies) - n_taps, 1) * (len(frequencies) < size)
    kept = gains**2 / (gains**2 + (noise if misfit > 1e-6 else 0.0) + 1e-13 * gains[0] ** 2)
    taps = (right.conj().T * (kept / gains) @ seen).astype(np.result_type(values, np.complex64))
    left_out = misfit + float(np.sum(abs((1 - kept)[:, None] * seen) ** 2)) / total if values.any() else 0.0
    if return_left_out:
        return taps, left_out
    if left_out > NOTABLE:
        some = values.reshape(-1, *values.shape[-2:])[: max(PROFILED // (size * values.shape[-1]), 1)]
        grid = np.zeros((len(some), size, values.shape[-1]), complex)
        grid[:, frequencies] = some
        energy = np.cumsum(np.r_[0, np.tile(np.sum(abs(np.fft.ifft(grid, axis=1)) ** 2, axis=(0, 2)), 2)])
        start = (energy[n_taps : n_taps + size] - energy[:size]).argmax()
        best = (size // 2 - start) % size - size // 2
        remedy = "use more taps" + f", or n_early={best} (--early-taps {best})" * int(best != n_early)
        warnings.warn(f"{n_taps} taps leave out {left_out:.0%} of the channels' power; {remedy}", stacklevel=2)
    return taps


def subcarrier_err_var(err_var: ArrayLike, n_subcarriers: int) -> Array:
    """The error variance (..., subcarriers, N) of a frequency response, from that of its taps (..., L, N).

    The taps' errors are taken as uncorrelated, so every subcarrier has their sum. If the pilots leave guard
    bands empty, the error lies mostly there, and this overstates it on the others.
    """
    total = _rows("err_var", err_var, "L").sum(axis=-2, keepdims=True)
    return np.repeat(total, checks.count("n_subcarriers", n_subcarriers), axis=-2)


def pilots_from_grid(
    symbols: ArrayLike,
    *,
    n_subcarriers: int | None = None,
    used: ArrayLike | None = None,
    centred: bool = False,
    n_early: int = 0,
) -> Array:
    """The time samples (P,) or (P, U) for a `Receiver`, from pilot symbols (subcarriers,) or (subcarriers, U).

    It is the unitary inverse FFT, advanced by `n_early` samples. The other arguments are those of `to_taps`.
    """
    values = checks.finite("symbols", symbols)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"symbols has shape {values.shape}; expected (subcarriers,) or (subcarriers, U)")
    frequencies, size = _grid_of("symbols", len(values), n_subcarriers, used, centred)
    grid = np.zeros((size, *values.shape[1:]), complex)
    grid[frequencies] = values
    return np.roll(np.fft.ifft(grid, axis=0, norm="ortho"), -checks.count("n_early", n_early, -size), axis=0)
