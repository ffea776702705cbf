"""Pilot sequences, and the matrix S that they make."""

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array

PARALLEL = 1 - 1e-9  # a coherence from which two columns differ only by a factor, as far as float32 stores them
N_PROBES = 6
SAME_MARK = 10 * (2 * (1 - PARALLEL)) ** 0.5  # ten times the distance of such columns


def spiral_pilots(n_pilots: int) -> Array:
    """The paper's pilots: amplitudes from ½ to 1 over a quarter turn, scaled to ‖a‖² = P."""
    n_pilots = checks.count("n_pilots", n_pilots)
    pilots = np.linspace(0.5, 1, n_pilots) * np.exp(0.5j * np.pi * np.arange(n_pilots) / n_pilots)
    return pilots * (np.sqrt(n_pilots) / np.linalg.norm(pilots))


def _sizes(n_pilots: int, n_users: int, n_taps: int) -> tuple[int, int, int]:
    p, users, taps = (
        checks.count(*item) for item in (("n_pilots", n_pilots), ("n_users", n_users), ("n_taps", n_taps))
    )
    if users * taps > p:
        raise ValueError(
            f"n_pilots is {p}; expected at least {users * taps}, one for each user and tap. "
            "Fewer cannot be orthogonal: random phases serve then"
        )
    return p, users, taps


def _chirps(n_pilots: int, delays: Array) -> Array:
    time = (np.arange(n_pilots)[:, None] - delays) % n_pilots
    return np.exp(-1j * np.pi * (time * (time + n_pilots % 2) % (2 * n_pilots)) / n_pilots)


def orthogonal_pilots(n_pilots: int, n_users: int, n_taps: int = 1) -> Array:
    """(P, U) pilots of unit modulus whose users, and all their taps, are orthogonal: cyclic shifts of a chirp.

    With few bits and no taps, `one_bit_pilots` are up to 6 dB better.
    """
    p, users, _ = _sizes(n_pilots, n_users, n_taps)
    return _chirps(p, np.arange(users) * p // users)


def one_bit_pilots(n_pilots: int, n_users: int, n_taps: int = 1) -> Array:
    """(P, U) orthogonal pilots of unit modulus, under which every sample shows the signs of another sum.

    Without taps they are DFT columns on a phase ramp of a quarter turn. With taps they are shifts of a chirp.
    """
    p, users, taps = _sizes(n_pilots, n_users, n_taps)
    if taps > 1:
        return _chirps(p, np.arange(users) * taps)
    return np.exp(0.5j * np.pi / p * (np.arange(p)[:, None] * (1 - 4 * np.arange(users)) % (4 * p)))


def default_pilots(n_pilots: int, n_users: int | None, n_taps: int | None, kind: str = "one-bit") -> Array:
    """The paper's for one narrowband user; else orthogonal ones, or seeded random phases if there are too few."""
    if not n_users and not n_taps:
        return spiral_pilots(n_pilots)
    if (n_users or 1) * (n_taps or 1) > checks.count("n_pilots", n_pilots):
        pilots = np.exp(2j * np.pi * np.random.default_rng(0).random((n_pilots, n_users or 1)))
    else:
        pilots = {"one-bit": one_bit_pilots, "chirp": orthogonal_pilots}[kind](n_pilots, n_users or 1, n_taps or 1)
    return pilots if n_users else pilots[:, 0]


def pilot_matrix(pilots: Array, n_taps: int | None, times: Array | None = None) -> Array:
    """S (P, U·L), or its rows at these times: each user's pilots, delayed by each tap."""
    times = np.arange(len(pilots)) if times is None else times
    delayed = pilots.reshape(len(pilots), -1)[(times[:, None] - np.arange(n_taps or 1)) % len(pilots)]
    return delayed.swapaxes(1, 2).reshape(len(times), -1)


def _parallel_pair(units: Array, n_taps: int) -> tuple[int, int] | None:
    """Two columns of S that differ only by a factor, found without S or SᴴS.

    Such columns have equal products with any probe, up to a phase, so sorting by one makes them neighbours.
    """
    spectra = np.fft.fft(units, axis=0).conj()

    def products(probe: Array) -> Array:
        return abs(np.fft.ifft(spectra * np.fft.fft(probe)[:, None], axis=0)[:n_taps]).T.ravel()

    probes = np.random.default_rng(0).standard_normal((N_PROBES, 2 * len(units))).view(complex)
    marks = np.array([products(probe) for probe in probes]).T
    order = np.argsort(marks[:, 0])
    for step in range(1, len(order)):
        gaps = abs(marks[order[step:]] - marks[order[:-step]])
        if gaps[:, 0].min() > SAME_MARK:
            break
        for index in np.unique(np.minimum(order[step:], order[:-step])[gaps.max(axis=1) <= SAME_MARK]).tolist():
            twins = np.flatnonzero(products(np.roll(units[:, index // n_taps], index % n_taps)) > PARALLEL)
            if len(twins) > 1:
                return int(twins[0]), int(twins[1])
    return None


def check_pilots(pilots: ArrayLike, n_taps: int | None) -> Array:
    """Return pilots that tell all users and taps apart, read-only."""
    values, taps = checks.finite("pilots", pilots), n_taps or 1
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"pilots has shape {values.shape}; expected (P,) or (P, U), such as spiral_pilots(16)")
    if not values.any():
        raise ValueError("pilots is all zero; expected some energy")
    if silent := np.flatnonzero(~values.reshape(len(values), -1).any(axis=0)).tolist():
        raise ValueError(f"pilots has a zero column for the users {silent}; expected some energy for each user")
    if taps > len(values):
        raise ValueError(f"n_taps is {taps}; expected at most the number of pilots, {len(values)}")
    columns = (values / abs(values).max(axis=0)).reshape(len(values), -1).astype(complex)
    if pair := _parallel_pair(columns / np.linalg.norm(columns, axis=0), taps):
        (first, early), (second, late) = (divmod(index, taps) for index in pair)
        if first == second:
            raise ValueError(
                f"pilots cannot tell the taps {early} and {late} of user {first} apart, as they repeat after "
                f"{late - early} samples; expected a sequence that fills the band, such as one_bit_pilots"
            )
        hint = "; it looks transposed: expected (P, U)" if len(values) == 1 else "; expected such as one_bit_pilots"
        delay = f" and a delay of {abs(late - early)} samples, within n_taps" * int(late != early)
        raise ValueError(
            f"pilots cannot tell the users {first} and {second} apart: they differ only by a factor{delay}{hint}"
        )
    return checks.frozen(values, np.complex128)
