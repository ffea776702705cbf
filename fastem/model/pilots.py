"""Pilot sequences, and the matrix S that they make."""

import numpy as np
from numpy.typing import ArrayLike

from fastem.common import checks
from fastem.common.checks import Array

PARALLEL = 1 - 1e-9  # a coherence from which two columns differ only by a factor, as far as float32 stores them


def spiral_pilots(n_pilots: int) -> Array:
    """The paper's pilots: amplitudes from ½ to 1 over a quarter turn, scaled to ‖a‖² = P."""
    n_pilots = checks.count("n_pilots", n_pilots)
    pilots = np.linspace(0.5, 1, n_pilots) * np.exp(0.5j * np.pi * np.arange(n_pilots) / n_pilots)
    return pilots * (np.sqrt(n_pilots) / np.linalg.norm(pilots))


def orthogonal_pilots(n_pilots: int, n_users: int, n_taps: int = 1) -> Array:
    """(P, U) pilots of unit modulus whose users, and all their taps, are orthogonal: cyclic shifts of a chirp."""
    p, users, taps = (
        checks.count("n_pilots", n_pilots),
        checks.count("n_users", n_users),
        checks.count("n_taps", n_taps),
    )
    if users * taps > p:
        raise ValueError(
            f"n_pilots is {p}; expected at least {users * taps}, one for each user and tap. "
            "Fewer cannot be orthogonal: random phases serve then"
        )
    time = (np.arange(p)[:, None] - np.arange(users) * p // users) % p
    return np.exp(-1j * np.pi * (time * (time + p % 2) % (2 * p)) / p)


def default_pilots(n_pilots: int, n_users: int | None, n_taps: int | None) -> Array:
    """The paper's for one narrowband user; else orthogonal ones, or seeded random phases if there are too few."""
    if not n_users and not n_taps:
        return spiral_pilots(n_pilots)
    if (n_users or 1) * (n_taps or 1) > checks.count("n_pilots", n_pilots):
        pilots = np.exp(2j * np.pi * np.random.default_rng(0).random((n_pilots, n_users or 1)))
    else:
        pilots = orthogonal_pilots(n_pilots, n_users or 1, n_taps or 1)
    return pilots if n_users else pilots[:, 0]


def pilot_matrix(pilots: Array, n_taps: int | None) -> Array:
    """S (P, U·L): each user's pilots, delayed by each tap."""
    delayed = pilots.reshape(len(pilots), -1)[(np.arange(len(pilots))[:, None] - np.arange(n_taps or 1)) % len(pilots)]
    return delayed.swapaxes(1, 2).reshape(len(pilots), -1)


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
    columns = pilot_matrix((values / abs(values).max(axis=0)).astype(complex), n_taps)
    columns /= np.linalg.norm(columns, axis=0)
    for (first, early), (second, late) in np.stack(
        np.divmod(np.argwhere(np.triu(abs(columns.conj().T @ columns), 1) > PARALLEL), taps), -1
    )[:1]:
        if first == second:
            raise ValueError(
                f"pilots cannot tell the taps {early} and {late} of user {first} apart, as they repeat after "
                f"{late - early} samples; expected a sequence that fills the band, such as orthogonal_pilots"
            )
        hint = "; it looks transposed: expected (P, U)" if len(values) == 1 else "; expected such as orthogonal_pilots"
        delay = f" and a delay of {abs(late - early)} samples, within n_taps" * int(late != early)
        raise ValueError(
            f"pilots cannot tell the users {first} and {second} apart: they differ only by a factor{delay}{hint}"
        )
    return checks.frozen(values, np.complex128)
