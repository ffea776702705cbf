"""The tables of detection's linear maps."""

import math
from dataclasses import dataclass

import numpy as np

from fastem.common.checks import Array
from fastem.engine.tables.adc import adc_table
from fastem.engine.tables.likelihood import response_table
from fastem.engine.tables.shared import Fields, rooms
from fastem.model.receiver import Receiver
from fastem_kernels.linear.link import SQUARES, Block
from fastem_kernels.linear.narrowband import Narrowband
from fastem_kernels.linear.ofdm import CHUNK, Ofdm
from fastem_kernels.linear.spectra import Spectra
from fastem_kernels.numerics import flops, layout
from fastem_kernels.numerics.algebra import COLUMN, packed, padded
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import DoubleScratch, Scratch

# The least noise, over the signal's power. Assumed noise that flips no sign favours the outer symbols, so it is only
# what float32 needs; but pooled sites do not settle with less than in estimation.
FLOOR, POOLED_FLOOR = 1e-5, 10**-2.5
SPAN = 128  # items whose messages are fitted together


@dataclass(frozen=True)
class DataDesign:
    """What fixes a detector's tables, beside the receiver."""

    n: int
    bits_per_symbol: int
    method: str
    real: np.dtype
    subcarriers: Array | None  # the number of each one in use; None for a narrowband receiver
    n_early: int


@dataclass(frozen=True)
class Frames:
    """Where the OFDM symbols of a slot lie, and what may differ between them."""

    starts: Array  # each one's first sample
    times: Array
    n_terms: int  # of the channel
    n_interferers: int  # at most


def is_blind(receiver: Receiver, n: int) -> bool:
    """Whether only noise shows the scale of the signal."""
    return receiver.quantizer.is_sign and not receiver.offsets(n).any()


def _link_fields(receiver: Receiver, design: DataDesign, n_items: int, span: int, n_rows: int, streams: int) -> Fields:
    live, width, users = receiver.responses(design.n) != 0, padded(design.n), receiver.n_users
    offsets, n_groups = receiver.offsets(design.n) * live, padded(n_items) // LANES
    rms, cells = float(np.sqrt(np.mean(abs(offsets) ** 2))), len(receiver.quantizer.levels) / 2
    size, entries = n_groups * streams * COLUMN, n_groups * packed(2 * streams, 0) * LANES
    return {
        **rooms(Scratch, width, "noises", "powers"),
        **rooms(DoubleScratch, users, "energies", "doubts"),
        "response": response_table(receiver, design.n, design.real),
        "block": Block(),
        "n_antennas": design.n,
        "n_users": users,
        "max_streams": streams,
        "n_rows": n_rows,
        "n_items": n_items,
        "n_groups": n_groups,
        "span": span,
        "first_live": int(live.argmax()),
        "floor": (POOLED_FLOOR / cells**2 if receiver.n_taps else FLOOR) * (design.method == "ep"),
        # One of an antenna's real dimensions lies along its channel, and an error there flips no sign.
        "visible": 1 - is_blind(receiver, design.n) / (2 * math.prod(receiver.row_shape)),
        "offset": rms,
        "offsets": layout.planes(offsets / rms, design.real) if rms else np.zeros(0, design.real),
        "channel": Scratch(2 * streams * n_rows * width),
        "errors": Scratch(users * width),
        "mean": Scratch(size),
        "covariance": Scratch(entries),
        "naturals": Scratch(span * size),
        "hessians": Scratch(span * entries),
        "sums": DoubleScratch(span * (SQUARES + 1)),
    }


def narrowband_table(receiver: Receiver, design: DataDesign) -> Narrowband:
    """Sixteen symbols to a frame."""
    n, users, width, span = design.n, receiver.n_users, padded(design.n), SPAN // LANES
    adc = adc_table(Receiver(np.ones(n), 1.0, receiver.quantizer), LANES, design.real)
    return Narrowband(
        **_link_fields(receiver, design, LANES, span, 1, users),
        **rooms(Scratch, n * COLUMN, "shifts", "signal", "variance", "means", "scales", "slopes", "curvatures"),
        **rooms(Scratch, span * n * COLUMN, "precisions", "pulls"),
        **rooms(Scratch, 2 * n * users, "matrix", "adjoint"),
        adc=adc,
        per_frame=LANES,
        period=receiver.n_pilots,
        refit_flops=flops.narrowband_pass(n, users, adc.coarse_flops + bool(receiver.offsets(n).any())),
        pairs=Scratch(4 * width),
        symbols=Scratch(users * LANES),
        rows=DoubleScratch(n * COLUMN),
        slope=Scratch(2 * users * width),
        weights=Scratch(width),
        gram=DoubleScratch(2 * users * padded(users)),
    )


def item_order(length: int, subcarriers: Array) -> Array:
    """The subcarriers' positions in the order of the items, which is that of the FFT's output."""
    return np.argsort(np.argsort(layout.column_dft_order(length))[subcarriers % length])


def _in_band(pilots: Array, frequencies: Array, taps: int) -> tuple[Array, Array]:
    """The eigenvalues of each user's own Gram matrix, and their eigenvectors' energy at these frequencies."""
    length = len(pilots)
    waves = np.exp(-2j * np.pi * np.outer(np.arange(length), np.arange(taps)) / length)
    powers = abs(np.fft.fft(pilots, axis=0).T) ** 2
    values, vectors = np.linalg.eigh(
        np.einsum("uk,kl,km->ulm", powers / powers.sum(1, keepdims=True), waves.conj(), waves)
    )
    return np.maximum(values, 0), np.sum(abs(waves[frequencies] @ vectors) ** 2, axis=1) / length


def ofdm_table(receiver: Receiver, design: DataDesign, subcarriers: Array, frames: Frames | None = None) -> Ofdm:
    """One OFDM symbol to a frame. Without `frames` they follow each other under one channel."""
    length, width, taps, users = receiver.n_pilots, padded(design.n), receiver.n_taps or 1, receiver.n_users
    terms, streams = (frames.n_terms, users + frames.n_interferers) if frames else (1, users)
    fft, room = layout.column_dft_table(length, design.real)
    used = subcarriers[item_order(length, subcarriers)] % length
    room, span = (room + 1) * COLUMN, len(frames.starts) if frames else -(-SPAN // len(used))
    size = width // LANES * room  # blocks a power of two apart would share the cache's sets
    fields, adc = (
        _link_fields(receiver, design, len(used), span, terms * taps, streams),
        adc_table(receiver.replace(offset=None), design.n, design.real),
    )
    shown, in_band = _in_band(receiver.pilots.reshape(length, -1), used, taps)
    waves = layout.planes(np.exp(2j * np.pi * np.outer(np.arange(taps), used) / length), design.real)
    spectra = Spectra(
        fft=fft,
        width=width,
        n_taps=taps,
        n_terms=terms,
        n_items=len(used),
        n_groups=fields["n_groups"],
        n_pairs=packed(streams, 0),
        room=room,
        places=COLUMN * np.argsort(layout.column_dft_order(length))[used].astype(np.int64),
        delays=COLUMN * ((np.arange(taps, dtype=np.int64) - design.n_early) % length),
        waves=layout.flat(waves.reshape(taps, 2, -1, LANES).swapaxes(1, 2), design.real),
        shown=shown.ravel(),
        used=in_band.ravel(),
        blocks=Scratch(streams * terms * size),
    )
    return Ofdm(
        **fields,
        **rooms(Scratch, spectra.entry(2 * terms - 1, 0, 0), "table", "products"),
        **rooms(Scratch, CHUNK * LANES, "means", "curvatures"),
        adc=adc,
        per_frame=1,
        spectra=spectra,
        per_slot=frames is not None,
        starts=frames.starts.astype(np.int64) if frames else np.zeros(0, np.int64),
        times=frames.times.astype(float) if frames else np.zeros(span),
        distortion=(np.pi / 2 - 1) * (2 / len(receiver.quantizer.levels)) ** 2,
        refit_flops=flops.ofdm_pass(width, length, fft.flops, adc.coarse_flops + 2 * bool(fields["offset"])),
        turns=DoubleScratch(2 * span * streams * (frames is not None)),
        **rooms(Scratch, width, "weights", "growth"),
        precisions=DoubleScratch(span),
        pulls=Scratch(span * 2 * length * width),
        sites=Scratch(span * size),
        current=Scratch(streams * size * (terms > 1)),
        gram=Scratch(fields["covariance"].size),
        symbols=Scratch(fields["mean"].size),
        slopes=Scratch(2 * length * width),
        cavities=Scratch(width + LANES),
        slope=Scratch(users * terms * size),
        leans=DoubleScratch(padded(2 * users)),
    )
