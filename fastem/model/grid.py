"""What each user sends on each subcarrier of each OFDM symbol."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array
from fastem.common.choices import BITS_PER_SYMBOL, MAX_BYTES
from fastem.model.qam import check_bits, modulate
from fastem.storage.archive import Format
from fastem.storage.atomic import PathLike

FORMAT = Format("a grid", 1, "expected a file from grid.save or 'fastem simulate --save-grid'")
ARRAYS = ("pilots", "bits_per_symbol", "prefixes", "phases")


def _whole(name: str, value: ArrayLike, shape: tuple[int, ...], meaning: str) -> Array:
    values = checks.finite(name, value)
    if values.dtype.kind == "c" or (values != np.round(values.real)).any() or (values < 0).any():
        raise ValueError(f"{name} holds {values[(values != abs(np.round(values)))].flat[:1]}; expected integers ≥ 0")
    return _fitted(name, values, shape, meaning, np.int64)


def _fitted(name: str, values: Array, shape: tuple[int, ...], meaning: str, dtype: type) -> Array:
    if values.shape != shape and not (values.ndim == 0 and len(shape) == 1):
        raise ValueError(f"{name} has shape {values.shape}; expected {shape}, {meaning}")
    return checks.frozen(np.broadcast_to(values, shape), dtype)


class ResourceGrid:
    """A slot of S OFDM symbols, each of M subcarriers in the FFT's order, that U users send. It cannot be changed.

    Args:
        pilots: complex (S, M, U): the value of each element that holds no data. It may be 0.
        bits_per_symbol: (S, M, U): 2, 4, 6 or 8 where an element holds data of QPSK to 256-QAM, and else 0.
        prefixes: (S,): the samples of each symbol's cyclic prefix.
        phases: (S,): all users send symbol s times exp(j phases[s]).
    """

    def __init__(
        self, pilots: ArrayLike, bits_per_symbol: ArrayLike, prefixes: ArrayLike, phases: ArrayLike | None = None
    ) -> None:
        values = checks.finite("pilots", pilots)
        if values.ndim != 3 or not values.size:
            raise ValueError(f"pilots has shape {values.shape}; expected (S, M, U): symbols, subcarriers, users")
        self._bits = _whole("bits_per_symbol", bits_per_symbol, values.shape, "as pilots")
        if (wrong := self._bits[~np.isin(self._bits, (0, *BITS_PER_SYMBOL))]).size:
            raise ValueError(f"bits_per_symbol holds {wrong[0]}; expected 2, 4, 6 or 8 for data, and else 0")
        self._pilots = checks.frozen(np.where(self._bits > 0, 0, values), np.complex128)
        self._prefixes = _whole("prefixes", prefixes, values.shape[:1], "one for each symbol")
        if self._prefixes.max() > values.shape[1]:
            raise ValueError(
                f"prefixes holds {self._prefixes.max()}; expected at most the {values.shape[1]} of a symbol"
            )
        angles = checks.finite("phases", 0.0 if phases is None else phases)
        if angles.dtype.kind == "c":
            raise ValueError("phases is complex; expected angles in radians")
        self._phases = _fitted("phases", angles, values.shape[:1], "one for each symbol", np.float64)

    @property
    def pilots(self) -> Array:
        """(S, M, U), with 0 for data."""
        return self._pilots

    @property
    def bits_per_symbol(self) -> Array:
        """(S, M, U)."""
        return self._bits

    @property
    def prefixes(self) -> Array:
        """(S,), in samples."""
        return self._prefixes

    @property
    def phases(self) -> Array:
        """(S,), in radians."""
        return self._phases

    @property
    def n_samples(self) -> int:
        """Of a slot, with its prefixes."""
        return int(self._prefixes.sum()) + self._pilots[..., 0].size

    @property
    def n_bits(self) -> tuple[int, ...]:
        """What each user sends in a slot."""
        return tuple(self._bits.sum(axis=(0, 1)).tolist())

    def modulate(self, bits: Sequence[ArrayLike]) -> Array:
        """Time samples (..., n_samples, U), prefixes included, from each user's bits (..., n_bits[u]).

        Bits go by symbol, then by rising frequency. A symbol is `ifft(x, norm="ortho")`.
        """
        n_symbols, size, n_users = self._pilots.shape
        if len(bits) != n_users:
            raise ValueError(f"bits holds {len(bits)} arrays; expected {n_users}, one for each user")
        own = [check_bits(f"bits[{u}]", values) for u, values in enumerate(bits)]
        lead, starts = own[0].shape[:-1], first_bits(self)
        x = np.array(np.broadcast_to(self._pilots, (*lead, n_symbols, size, n_users)))
        for u, values in enumerate(own):
            if values.shape != (*lead, self.n_bits[u]):
                raise ValueError(f"bits[{u}] has shape {values.shape}; expected {(*lead, self.n_bits[u])}")
            for q in BITS_PER_SYMBOL:
                where = self._bits[..., u] == q
                x[..., u][..., where] = modulate(values[..., starts[..., u][where][:, None] + np.arange(q)])
        symbols = np.fft.ifft(x, axis=-2, norm="ortho") * np.exp(1j * self._phases)[:, None, None]
        times = np.concatenate([s * size + np.arange(-n, size) % size for s, n in enumerate(self._prefixes)])
        return symbols.reshape(*lead, -1, n_users)[..., times, :]

    def save(self, path: PathLike) -> None:
        """Write a versioned .npz file, atomically, for `load_grid` and the commands' --grid."""
        FORMAT.write(path, {"kind": "grid"} | {name: getattr(self, name) for name in ARRAYS})

    def __eq__(self, other: Any) -> bool:
        same = (np.array_equal(getattr(self, name), getattr(other, name)) for name in ARRAYS)
        return isinstance(other, ResourceGrid) and all(same)

    def __hash__(self) -> int:
        return hash(self._bits.tobytes())

    def __repr__(self) -> str:
        n_symbols, size, n_users = self._pilots.shape
        return f"<ResourceGrid: {n_symbols} symbols, {len(used(self))} of {size} subcarriers, {n_users} users>"


def load_grid(path: PathLike, *, max_bytes: float = MAX_BYTES) -> ResourceGrid:
    """Read what `grid.save` wrote. A damaged or newer file raises ValueError."""
    arrays = FORMAT.read(path, max_bytes)
    if str(arrays.get("kind")) != "grid" or not arrays.keys() >= set(ARRAYS):
        raise ValueError(f"{path} is not a grid; {FORMAT.expected}")
    try:
        return ResourceGrid(*(arrays[name] for name in ARRAYS))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a valid grid: {error}") from None


def first_bits(grid: ResourceGrid) -> Array:
    """(S, M, U): the number of each element's first bit among its user's."""
    rising = np.fft.fftshift(grid.bits_per_symbol, axes=1)
    ends = np.cumsum(rising.reshape(-1, rising.shape[2]), axis=0).reshape(rising.shape)
    return np.fft.ifftshift(ends - rising, axes=1)


def used(grid: ResourceGrid) -> Array:
    """The subcarriers on which anything is sent."""
    return np.flatnonzero((grid.pilots != 0).any(axis=(0, 2)) | grid.bits_per_symbol.any(axis=(0, 2)))


def starts(grid: ResourceGrid) -> Array:
    """Each symbol's first sample after its prefix."""
    size = grid.pilots.shape[1]
    return np.cumsum(grid.prefixes + size) - size
