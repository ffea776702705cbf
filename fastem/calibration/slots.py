"""Why the slots of a capture do not fit their grid. A remedy is named only after it has worked on one of them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy  # its subpackages load on first use

from fastem.calibration.residuals import OUTSTANDING, TOO_LARGE
from fastem.common.checks import Array
from fastem.common.choices import BITS_PER_SYMBOL
from fastem.model.grid import ResourceGrid, starts
from fastem.slot_receiver import SlotReceiver

SEARCHED_ANTENNAS, SEARCHED_USERS = 8, 2
CLEARLY = 1.5  # the factor by which one reading of a slot must leave less unexplained than another
UNSEEN_DB = -20.0  # an SNR at which no slot can be received


class Slots(NamedTuple):
    """A capture, and the way to receive it."""

    read: Callable[[int], Array]  # the samples (n, N) from a slot on, for two slots if there are
    grid_at: Callable[[int], ResourceGrid]  # that of a slot of the capture
    n_grids: int  # after which they repeat
    first_number: int  # of the first slot in its frame
    build: Callable[[ResourceGrid], SlotReceiver]


def _unexplained(found: Any) -> Any:
    """What the users' signals leave of the samples, over them."""
    return (
        (1 + found["interference"] / found["noise_var"]) * np.maximum(found["misfit"], 1) / 10 ** (found["snr_db"] / 10)
    )


def _find_pilots(samples: Array, slots: Slots, t: int) -> tuple[bool, int, int]:
    """Where a symbol of pilots correlates best: whether conjugated, how many slots on, and how many samples late."""
    antennas = np.unique(np.linspace(0, samples.shape[1] - 1, SEARCHED_ANTENNAS).astype(int))
    x = np.nan_to_num(samples[:, antennas] - samples[:, antennas].mean(axis=0))
    size, best = scipy.fft.next_fast_len(len(x)), (0.0, False, 0, 0)
    for conjugated in (False, True):
        spectra = scipy.fft.fft(x.conj() if conjugated else x, size, axis=0)
        for ahead in range(slots.n_grids):
            grid, powers = slots.grid_at((t + ahead) % slots.n_grids), np.zeros(size)
            energies = np.sum(abs(grid.pilots) ** 2, axis=1)
            for u, s in enumerate(np.argmax(energies > energies.max(axis=0) / 2, axis=0)[:SEARCHED_USERS]):
                own = scipy.fft.fft(np.fft.ifft(grid.pilots[s, :, u]), size).conj()
                found = np.sum(abs(scipy.fft.ifft(spectra * own[:, None], axis=0)) ** 2, axis=1)
                powers += np.roll(found, -starts(grid)[s] + grid.n_samples - slots.grid_at(t % slots.n_grids).n_samples)
            lags = np.arange(-grid.prefixes[0] - grid.pilots.shape[1], grid.n_samples)
            best = max(best, (powers[lags].max(), conjugated, ahead, int(lags[powers[lags].argmax()])))
    return best[1:]


def _remedies(slots: Slots, t: int, grid: ResourceGrid, n_taps: int) -> Iterator[tuple[str, Array, ResourceGrid]]:
    """Each with the samples and the grid that it comes to."""
    samples = slots.read(t)
    conjugated, ahead, lag = _find_pilots(samples, slots, t)
    lag = 0 if 0 <= lag < n_taps else lag - n_taps // 4
    words = ["I and Q are swapped, or the spectrum is inverted; conjugate the samples"] * conjugated
    if lag:
        cut = lag % grid.n_samples
        when = f"{abs(lag)} samples {'late' if lag > 0 else 'early'}"
        words += [f"they start about {when}; cut {cut} samples out before slot {t}"]
    if number := (ahead + (lag < 0)) % slots.n_grids:
        words += [
            f"their DMRS is that of other slots; pass --first-slot {(slots.first_number + number) % slots.n_grids}"
        ]
    moved = np.roll(samples.conj() if conjugated else samples, -lag, axis=0)[: grid.n_samples]
    if words:
        pilots = slots.grid_at((t + ahead) % slots.n_grids).pilots
        yield ", and ".join(words), moved, ResourceGrid(pilots, grid.bits_per_symbol, grid.prefixes, grid.phases)
    pilots = slots.grid_at(t % slots.n_grids).pilots
    for q in BITS_PER_SYMBOL[BITS_PER_SYMBOL.index(grid.bits_per_symbol.max()) + 1 :]:
        other = ResourceGrid(pilots, q * (grid.bits_per_symbol > 0), grid.prefixes, grid.phases)
        yield (
            f"the data fit {2**q}-QAM" + f"; pass --qam {2**q}" * (slots.n_grids > 1),
            samples[: grid.n_samples],
            other,
        )


def grid_findings(found: dict[str, Array], receiver: SlotReceiver, slots: Slots) -> list[str]:
    """`found` has the fields of a `ReceivedSlot` for each slot. The options that it names are those of `detect`."""
    misfits, crowded = found["misfit"], found["interference"] > found["noise_var"] / 2
    wrong = (misfits > TOO_LARGE) | (found["snr_db"] < UNSEEN_DB)
    if not (suspects := wrong if wrong.any() else crowded | (misfits > OUTSTANDING)).any():
        return []
    t, share = int(suspects.argmax()), f"{suspects.sum()} of {len(wrong)} slots do not fit the grid"
    for words, samples, grid in _remedies(slots, t, receiver.grid, receiver.prior.n_taps or 1):
        trial = vars(slots.build(grid).solve(samples))
        if trial["misfit"] < OUTSTANDING and _unexplained(trial) < _unexplained(found)[t] / CLEARLY:
            return [f"{share}, from slot {t} on: {words}"]
    if 0 < 2 * wrong.sum() < len(wrong):
        return [f"{share}: {np.flatnonzero(wrong)[:10].tolist()}. Their users were silent, or sent something else"]
    decoy = slots.grid_at(t % slots.n_grids).pilots
    decoy = decoy * 1j ** np.random.default_rng(0).integers(4, size=(*decoy.shape[:2], 1))
    chance = vars(receiver.solve(slots.read(t)[: receiver.grid.n_samples], pilots=decoy))
    if found["snr_db"][t] < UNSEEN_DB or _unexplained(chance) < CLEARLY * _unexplained(found)[t]:
        return [
            f"{share}: random pilots explain them as well as its own, at any timing. The users were silent, or their "
            "pilots are others (--cell-id, --ports, --prb, --dmrs-length), or so is the sample rate"
        ]
    if not wrong.any():
        return []
    return [
        f"{share}, with a misfit of {10 * np.log10(misfits[t]):+.0f} dB, though their pilots seem to. The symbols' "
        "phases are others (--carrier), or their places (--dmrs-additional); or a frequency offset exceeds 0.11 "
        "spacings; or the SNR is too low, or an interferer too strong, to tell"
    ]
