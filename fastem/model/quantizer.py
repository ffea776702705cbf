"""Scalar quantizers, applied to real and imaginary parts alike."""

from functools import cache
from typing import Any

import numpy as np
import scipy  # its subpackages load on first use
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array

MAX_BITS = 8


def density(x: Array) -> Array:
    """The standard Gaussian density."""
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def cell_moments(thresholds: Array) -> tuple[Array, Array]:
    """The probability of each cell, and the integral of x over it, for a standard Gaussian."""
    return np.diff(scipy.special.ndtr(thresholds), prepend=0, append=1), -np.diff(
        density(thresholds), prepend=0, append=0
    )


@cache
def _optimal_step(n_levels: int) -> float:
    unit = np.arange(n_levels) - (n_levels - 1) / 2

    def distortion(step: float) -> float:
        mass, moment = cell_moments(step * (unit[1:] - 0.5))
        return float(step**2 * mass @ unit**2 - 2 * step * moment @ unit)

    return float(
        scipy.optimize.minimize_scalar(distortion, bounds=(2 / n_levels, 10 / n_levels), options={"xatol": 1e-10}).x
    )


@cache
def _lloyd_max_levels(n_levels: int) -> Array:
    # Newton's method on "each threshold lies midway between two centroids", from the
    # high-resolution solution. Lloyd's own iteration needs some 10⁵ steps for eight bits.
    thresholds = np.sqrt(3) * scipy.special.ndtri(np.arange(1, n_levels) / n_levels)
    for _ in range(30):
        mass, moment = cell_moments(thresholds)
        levels = moment / mass
        below = density(thresholds) * (thresholds - levels[:-1]) / mass[:-1]
        above = density(thresholds) * (levels[1:] - thresholds) / mass[1:]
        jacobian = np.array([-below / 2, 1 - (below + above) / 2, -above / 2])
        thresholds = thresholds - scipy.linalg.solve_banded(
            (1, 1), jacobian, thresholds - (levels[1:] + levels[:-1]) / 2
        )
    return (levels - levels[::-1]) / 2


def _n_levels(n_bits: int) -> int:
    if checks.count("n_bits", n_bits) > MAX_BITS:
        raise ValueError(f"n_bits is {n_bits}; expected 1 to {MAX_BITS}")
    return int(2**n_bits)


def _rising(name: str, values: ArrayLike) -> Array:
    array = checks.finite(name, values)
    if array.ndim != 1 or not array.size or array.dtype.kind == "c" or (np.diff(array.astype(float)) <= 0).any():
        raise ValueError(f"{name} is {array}; expected a strictly rising list of real numbers")
    return checks.frozen(array, np.float64)


class Quantizer:
    """Maps each real number in [thresholds[i−1], thresholds[i]) to levels[i].

    Both are in the physical units of the received signal. By default the levels are the cells'
    midpoints, with the outer cells as wide as their neighbours.
    """

    def __init__(self, thresholds: ArrayLike, levels: ArrayLike | None = None) -> None:
        self._thresholds = edges = _rising("thresholds", thresholds)
        if len(edges) >= 2**MAX_BITS:
            raise ValueError(f"thresholds has {len(edges)} entries; expected at most {2**MAX_BITS - 1}")
        if levels is None:
            widths = np.diff(edges) if len(edges) > 1 else np.array([2 * abs(edges[0]) or np.sqrt(2)])
            levels = np.r_[edges[0] - widths[0] / 2, (edges[1:] + edges[:-1]) / 2, edges[-1] + widths[-1] / 2]
        self._levels = _rising("levels", levels)
        if len(self._levels) != len(edges) + 1:
            raise ValueError(f"levels has {len(self._levels)} entries; expected {len(edges) + 1}, one for each cell")

    @classmethod
    def one_bit(cls) -> "Quantizer":
        """The paper's quantizer, with outputs (±1 ± j)/√2."""
        return cls([0.0], [-np.sqrt(0.5), np.sqrt(0.5)])

    @classmethod
    def uniform(cls, n_bits: int, input_var: float = 1.0, *, step: float | None = None) -> "Quantizer":
        """A mid-rise quantizer. The default step is the best for a complex Gaussian of variance `input_var`."""
        n_levels, deviation = _n_levels(n_bits), np.sqrt(checks.positive("input_var", input_var) / 2)
        step = deviation * _optimal_step(n_levels) if step is None else checks.positive("step", step)
        unit = np.arange(n_levels) - (n_levels - 1) / 2
        return cls(step * (unit[1:] - 0.5), step * unit)

    @classmethod
    def lloyd_max(cls, n_bits: int, input_var: float = 1.0) -> "Quantizer":
        """The quantizer of least distortion for a complex Gaussian of variance `input_var`."""
        levels = _lloyd_max_levels(_n_levels(n_bits)) * np.sqrt(checks.positive("input_var", input_var) / 2)
        return cls((levels[1:] + levels[:-1]) / 2, levels)

    @property
    def thresholds(self) -> Array:
        """The borders between cells."""
        return self._thresholds

    @property
    def levels(self) -> Array:
        """The output for each cell."""
        return self._levels

    @property
    def is_sign(self) -> bool:
        """Whether only the sign is kept, so that the outputs' scale means nothing."""
        return bool(len(self.levels) == 2 and self.thresholds[0] == 0 and self.levels.sum() == 0)

    def __call__(self, y: ArrayLike) -> Array:
        """Quantize a complex array."""
        values = checks.finite("y", y)
        parts = np.ascontiguousarray(values, np.result_type(values, np.complex64))
        real = parts.view(parts.real.dtype)
        cell = (real >= 0).view(np.uint8) if self.is_sign else np.searchsorted(self.thresholds, real, "right")
        return self.levels.astype(real.dtype)[cell].view(parts.dtype).reshape(values.shape)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Quantizer) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[float, ...]:
        return (*self.thresholds, *self.levels)

    def __repr__(self) -> str:
        return "Quantizer.one_bit()" if self == self.one_bit() else f"<Quantizer with {len(self.levels)} levels>"
