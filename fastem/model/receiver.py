"""Pilots, noise and the quantizer: r = Q(a hᵀ + n)."""

import numpy as np
from numpy.typing import ArrayLike

from fastem import checks
from fastem.checks import Array, Seed
from fastem.model.quantizer import Quantizer
from fastem.threads import spans


def spiral_pilots(n_pilots: int) -> Array:
    """The paper's pilots: amplitudes from ½ to 1 over a quarter turn, scaled to ‖a‖² = P."""
    n_pilots = checks.count("n_pilots", n_pilots)
    pilots = np.linspace(0.5, 1, n_pilots) * np.exp(0.5j * np.pi * np.arange(n_pilots) / n_pilots)
    return pilots * (np.sqrt(n_pilots) / np.linalg.norm(pilots))


class Receiver:
    """A base station's front end. It cannot be changed once made.

    `pilots` is any complex (P,) vector, `noise_var` the complex variance σ² in the units of the
    channel's power, and `quantizer` one bit by default.
    """

    def __init__(self, pilots: ArrayLike, noise_var: float, quantizer: Quantizer | None = None) -> None:
        vector = checks.finite("pilots", pilots)
        if vector.ndim != 1 or not vector.size:
            raise ValueError(f"pilots has shape {vector.shape}; expected (P,), such as spiral_pilots(16)")
        if not vector.any():
            raise ValueError("pilots is all zero; expected some energy")
        self._pilots = checks.frozen(vector, np.complex128)
        self._noise_var = checks.positive("noise_var", noise_var)
        self._quantizer = Quantizer.one_bit() if quantizer is None else quantizer
        checks.instance("quantizer", self._quantizer, Quantizer, "a Quantizer, such as Quantizer.uniform(3)")

    @property
    def pilots(self) -> Array:
        """The pilot vector a."""
        return self._pilots

    @property
    def n_pilots(self) -> int:
        """P."""
        return len(self._pilots)

    @property
    def noise_var(self) -> float:
        """σ²."""
        return self._noise_var

    @property
    def quantizer(self) -> Quantizer:
        """Q."""
        return self._quantizer

    def observe(self, h: ArrayLike, seed: Seed = None, *, noise_var: ArrayLike | None = None) -> Array:
        """Simulate complex64 observations (..., P, N) of channels (..., N).

        `noise_var` replaces the receiver's, for all channels or for each. One seed gives the
        same noise, up to its scale, at every noise level.
        """
        channels = checks.finite("h", h)
        if not channels.ndim or not channels.shape[-1]:
            raise ValueError(f"h has shape {channels.shape}; expected (..., N)")
        *batch, n = channels.shape
        variances = checks.positives("noise_var", self.noise_var if noise_var is None else noise_var, tuple(batch))
        rng, rows = np.random.default_rng(seed), channels.reshape(-1, 1, n)
        r = np.empty((len(rows), self.n_pilots, n), np.complex64)
        for start, stop in spans(len(rows), max(1, 2**18 // (n * self.n_pilots))):
            y = rng.standard_normal((stop - start, self.n_pilots, 2 * n)).view(complex)
            y *= np.sqrt(variances[start:stop, None, None] / 2)
            y += self.pilots[:, None] * rows[start:stop]
            r[start:stop] = self.quantizer(y)
        return r.reshape(*batch, self.n_pilots, n)

    def __repr__(self) -> str:
        return f"<Receiver: {self.n_pilots} pilots, noise_var={self.noise_var:.4g}, {self.quantizer!r}>"


def packed_size(n_pilots: int, n_antennas: int) -> int:
    """The bytes of one observation from `pack_bits`."""
    return -(-n_pilots * n_antennas // 4)


def pack_bits(r: ArrayLike) -> Array:
    """Pack the signs of observations (..., P, N) into bytes (..., ⌈PN/4⌉), which estimators read directly.

    The order is pilot, antenna, real before imaginary; the first is the highest bit, and 1 is +.
    """
    values = checks.finite("r", r)
    if values.ndim < 2 or values.dtype.kind != "c":
        raise ValueError(f"r is {values.dtype}{values.shape}; expected complex (..., P, N)")
    signs = np.stack([values.real >= 0, values.imag >= 0], axis=-1)
    return np.packbits(signs.reshape(*values.shape[:-2], 2 * values.shape[-2] * values.shape[-1]), axis=-1)
