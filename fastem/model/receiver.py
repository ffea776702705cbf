"""Pilots, noise and the front end: r = Q(S H diag(c) + D + n)."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array, Seed
from fastem.common.threads import spans
from fastem.model.ofdm import subcarrier_numbers, to_subcarriers
from fastem.model.pilots import check_pilots, pilot_matrix
from fastem.model.quantizer import Quantizer
from fastem.model.receiver_file import ARRAYS, read_receiver, write_receiver
from fastem.storage.atomic import PathLike


class Receiver:
    """A base station's front end. It cannot be changed once made.

    Args:
        pilots: any complex (P,) vector, or a (P, U) matrix with a column for each user. With taps, they are the time
            samples of one block without its cyclic prefix.
        noise_var: the complex variance σ², in the units of the channel's power.
        quantizer: one bit by default.
        offset: D, added before the quantizer: (N,) for a DC offset, (P, N) for a dither. A comparator's threshold is
            minus its offset.
        response: c, each antenna's complex gain, (N,). 0 is a dead antenna, whose samples are not read.
        n_taps: L, for a wideband channel: y[p] = Σ_u Σ_l pilots[(p − l) mod P, u] h[u, l].
    """

    def __init__(
        self,
        pilots: ArrayLike,
        noise_var: float,
        quantizer: Quantizer | None = None,
        *,
        offset: ArrayLike | None = None,
        response: ArrayLike | None = None,
        n_taps: int | None = None,
    ) -> None:
        self._n_taps = None if n_taps is None else checks.count("n_taps", n_taps)
        self._pilots = check_pilots(pilots, self._n_taps)
        self._noise_var = checks.positive("noise_var", noise_var)
        self._quantizer = Quantizer.one_bit() if quantizer is None else quantizer
        checks.instance("quantizer", self._quantizer, Quantizer, "a Quantizer, such as Quantizer.uniform(3)")
        self._offset, self._response = (
            None if value is None else checks.frozen(checks.finite(name, value), np.complex128)
            for name, value in (("offset", offset), ("response", response))
        )
        if self._response is not None:
            if self._response.ndim != 1:
                raise ValueError(f"response has shape {self._response.shape}; expected (N,), a gain for each antenna")
            if not self._response.any():
                raise ValueError("response is all zero; expected at least one live antenna")
        if self._offset is not None:
            if not self._offset.size or self._offset.shape[:-1] not in ((), (self.n_pilots,)) or not self._offset.ndim:
                raise ValueError(f"offset has shape {self._offset.shape}; expected (N,) or ({self.n_pilots}, N)")
            if self._response is not None:
                self.offsets(len(self._response))

    @property
    def pilots(self) -> Array:
        """(P,) or (P, U), as given."""
        return self._pilots

    @property
    def n_pilots(self) -> int:
        """P."""
        return len(self._pilots)

    @property
    def n_users(self) -> int:
        """U; 1 for a vector of pilots."""
        return math.prod(self._pilots.shape[1:])

    @property
    def n_taps(self) -> int | None:
        """L, or None for a narrowband channel."""
        return self._n_taps

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The axes of a channel before its antennas: (), (U,), (L,) or (U, L)."""
        return self._pilots.shape[1:] + (() if self._n_taps is None else (self._n_taps,))

    @cached_property
    def matrix(self) -> Array:
        """S, (P, U·L): a column for each tap of each user."""
        return checks.frozen(pilot_matrix(self._pilots, self._n_taps), complex)

    @property
    def noise_var(self) -> float:
        """σ²."""
        return self._noise_var

    @property
    def quantizer(self) -> Quantizer:
        """Q."""
        return self._quantizer

    @property
    def offset(self) -> Array | None:
        """D as it was given, or None."""
        return self._offset

    @property
    def response(self) -> Array | None:
        """c as it was given, or None."""
        return self._response

    @property
    def n_antennas(self) -> int | None:
        """N, if the offset or the response fixes it."""
        return next((part.shape[-1] for part in (self._offset, self._response) if part is not None), None)

    def offsets(self, n_antennas: int) -> Array:
        """D as (P, N), also if there is none."""
        if self._offset is not None and self._offset.shape[-1] != n_antennas:
            expected = f"({n_antennas},) or ({self.n_pilots}, {n_antennas})"
            raise ValueError(f"offset has shape {self._offset.shape}; expected {expected}, for {n_antennas} antennas")
        return np.broadcast_to(0j if self._offset is None else self._offset, (self.n_pilots, n_antennas))

    def responses(self, n_antennas: int) -> Array:
        """c as (N,), also if there is none."""
        if self._response is not None and len(self._response) != n_antennas:
            raise ValueError(
                f"response has shape {self._response.shape}; expected ({n_antennas},), one for each antenna"
            )
        return np.ones(n_antennas, complex) if self._response is None else self._response

    def replace(self, **changes: Any) -> "Receiver":
        """A copy with some arguments changed."""
        return Receiver(**self._arguments() | changes)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("noise_var", "quantizer", "n_taps", *ARRAYS)}

    def save(self, path: PathLike) -> None:
        """Write a versioned JSON file, atomically, for `load_receiver` and the commands' --receiver."""
        write_receiver(self._arguments(), path)

    def _channels(self, h: ArrayLike) -> tuple[Array, tuple[int, ...], int]:
        channels, axes = checks.finite("h", h), len(self.row_shape) + 1
        if channels.ndim < axes or channels.shape[-axes:-1] != self.row_shape or not channels.shape[-1]:
            raise ValueError(
                f"h has shape {channels.shape}; expected ({', '.join(map(str, ('...', *self.row_shape, 'N')))})"
            )
        return channels, channels.shape[:-axes], channels.shape[-1]

    def observe(self, h: ArrayLike, seed: Seed = None, *, noise_var: ArrayLike | None = None) -> Array:
        """Simulate complex64 observations (..., P, N) of channels (..., *row_shape, N).

        `noise_var` replaces the receiver's, for all channels or for each. One seed gives the
        same noise, up to its scale, at every noise level.
        """
        channels, batch, n = self._channels(h)
        variances = checks.positives("noise_var", self.noise_var if noise_var is None else noise_var, tuple(batch))
        rng, rows = np.random.default_rng(seed), channels.reshape(-1, self.matrix.shape[1], n)
        offsets, responses = self.offsets(n), self.responses(n)
        r = np.empty((len(rows), self.n_pilots, n), np.complex64)
        for start, stop in spans(len(rows), max(1, 2**18 // (n * self.n_pilots))):
            y = rng.standard_normal((stop - start, self.n_pilots, 2 * n)).view(complex)
            y *= np.sqrt(variances[start:stop, None, None] / 2)
            seen = rows[start:stop] * responses
            y += (self.matrix @ seen if seen.shape[1] > 1 else self.matrix * seen) + offsets
            r[start:stop] = self.quantizer(y)
        return r.reshape(*batch, self.n_pilots, n)

    def observe_data(
        self,
        h: ArrayLike,
        symbols: ArrayLike,
        seed: Seed = None,
        *,
        used: ArrayLike | None = None,
        centred: bool = False,
        n_early: int = 0,
    ) -> Array:
        """Simulate the samples (..., S, N) of symbols (..., S, U), as a `Detector` takes them.

        With taps, symbols (..., S, subcarriers, U) give (..., S, P, N), and the last arguments are those of
        `to_subcarriers`. A pilot vector drops the axis U.
        """
        (channels, batch, n), x = self._channels(h), checks.finite("symbols", symbols)
        places = subcarrier_numbers(self.n_pilots, used, centred) if self._n_taps else np.zeros(1, int)
        own = (len(places),) * bool(self._n_taps) + self._pilots.shape[1:]
        if x.ndim <= len(batch) or x.shape[: len(batch)] != batch or x.shape[len(batch) + 1 :] != own:
            raise ValueError(f"symbols has shape {x.shape}; expected ({', '.join(map(str, (*batch, 'S', *own)))})")
        count, size, rng = x.shape[len(batch)], self.n_pilots if self._n_taps else 1, np.random.default_rng(seed)
        rows = channels.reshape(-1, self.n_users, self._n_taps or 1, n) * self.responses(n)
        offsets = self.offsets(n)[np.arange(count * size) % self.n_pilots].reshape(count, size, n)
        r = np.empty((len(rows), count, size, n), np.complex64)
        for t, sent in enumerate(x.reshape(len(rows), count, len(places), self.n_users)):
            spectra = to_subcarriers(rows[t], size, n_early=n_early * bool(self._n_taps))[:, places]
            y = np.zeros((count, size, n), complex)
            y[:, places] = (sent.swapaxes(0, 1) @ spectra.swapaxes(0, 1)).swapaxes(0, 1)
            noise = rng.standard_normal((count, size, 2 * n)).view(complex) * np.sqrt(self.noise_var / 2)
            r[t] = self.quantizer(np.fft.ifft(y, axis=1, norm="ortho") + noise + offsets)
        return r.reshape(*batch, count, *(size,) * bool(self._n_taps), n)

    def __repr__(self) -> str:
        extras = "".join(f", with {name}" for name in ("offset", "response") if getattr(self, name) is not None)
        rows = f", {self.n_users} users" * (self._pilots.ndim > 1) + f", {self._n_taps} taps" * bool(self._n_taps)
        return f"<Receiver: {self.n_pilots} pilots{rows}, noise_var={self.noise_var:.4g}, {self.quantizer!r}{extras}>"


def load_receiver(path: PathLike) -> Receiver:
    """Read what `receiver.save` or `fastem calibrate` wrote. A damaged or newer file raises ValueError."""
    return read_receiver(path, Receiver)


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


def unpack_bits(bits: Array, n_pilots: int, n_antennas: int) -> Array:
    """The complex64 observations (T, P, N) behind packed bits (T, bytes)."""
    signs = np.unpackbits(bits, axis=1, count=2 * n_pilots * n_antennas).astype(np.float32) * 2 - 1
    return (signs * np.float32(0.5**0.5)).view(np.complex64).reshape(-1, n_pilots, n_antennas)
