"""The tables of a detector."""

from itertools import product

import numpy as np

from fastem.common.checks import Array
from fastem.engine.tables.likelihood import unit_response
from fastem.engine.tables.links import DataDesign, is_blind, item_order, narrowband_table, ofdm_table
from fastem.engine.tables.shared import rooms
from fastem.model.qam import pam
from fastem.model.receiver import Receiver
from fastem_kernels.denoiser.constellation import MOST_BITS, Constellation
from fastem_kernels.entry.detection import Detection
from fastem_kernels.linear.link import Link
from fastem_kernels.linear.narrowband import Narrowband
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import COLUMN, padded
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.solver.detector import Detector
from fastem_kernels.solver.elements import Elements
from fastem_kernels.solver.enumeration import MOST_VECTORS, Enumeration, Enumerator
from fastem_kernels.solver.fit import Evidence, Fit
from fastem_kernels.solver.symbols import Symbols

MAX_PASSES = 10
SATURATED = 3.0  # the SNR of a sample, with the channel's error as noise, from which enumeration gains


def _levels(n_bits: int) -> Array:
    return pam(np.array(list(product((0, 1), repeat=n_bits))))


def in_cells(values: Array) -> Array:
    """From (frames, items, users) to (frames, groups, users, 16), with zeros in the lanes that are left."""
    full = np.pad(values, [(0, 0), (0, -values.shape[1] % LANES), (0, 0)])
    return full.reshape(len(full), -1, LANES, full.shape[2]).swapaxes(2, 3)


def elements_table(link: Link, bits: Array, places: Array, stride: int, real: np.dtype) -> Elements:
    """From each element's bits and first LLR, (frames, items, users). With a `stride`, all frames are as the one."""
    orders = in_cells(bits // 2).astype(np.int64)
    return Elements(
        link=link,
        own=not stride,
        orders=layout.flat(orders, real),
        present=np.bitwise_or.reduce(1 << orders, axis=-1).ravel(),
        places=in_cells(places).astype(np.int64).ravel(),
        stride=stride,
        values=Scratch(0 if stride else 2 * orders.size),
    )


def _enumerator(receiver: Receiver, design: DataDesign, symbols: Symbols) -> Enumerator:
    link, n_bits, axes = symbols.link, design.bits_per_symbol // 2, 2 * receiver.n_users
    count = 2 ** (n_bits * axes)
    if (
        not (isinstance(link, Narrowband) and design.method == "ep" and is_blind(receiver, design.n))
        or count > MOST_VECTORS
    ):
        return Enumerator()
    numbers = np.minimum(np.arange(padded(count // 2)), count // 2 - 1).reshape(-1, 1, LANES)
    digits = numbers >> n_bits * np.arange(axes)[::-1, None] & 2**n_bits - 1
    return Enumeration(
        **rooms(Scratch, design.n * COLUMN, "signal", "odds"),
        link=link,
        symbols=symbols,
        n_bits=n_bits,
        n_vectors=count // 2,
        above=SATURATED,
        vectors=layout.flat(_levels(n_bits)[digits], design.real),
        matrix=link.matrix,
        signs=Scratch(link.span * design.n * COLUMN),
        scores=Scratch((2 * LANES + 1) * LANES),
        tops=Scratch(link.span * LANES),
        weights=Scratch(link.span * axes * LANES << n_bits),
    )


def detector_table(receiver: Receiver, design: DataDesign, elements: Elements) -> Detector:
    """The baseline is its first pass."""
    link, levels = elements.link, np.concatenate([[0, 0], *map(_levels, range(1, MOST_BITS + 1))])
    size, own = link.mean.size, link.n_groups * link.n_users * COLUMN
    symbols = Symbols(
        **rooms(Scratch, link.span * size, "p", "k"),
        **rooms(Scratch, link.span * own, "soft", "leans"),
        **rooms(DoubleScratch, link.n_users, "gains", "excesses", "misfits"),
        link=link,
        elements=elements,
        constellation=Constellation(levels=layout.flat(levels, design.real), weights=Scratch(LANES << MOST_BITS)),
        room=Scratch(3 * LANES),
    )
    return Detector(
        **rooms(Scratch, size, "precisions", "pulls"),
        link=link,
        elements=elements,
        symbols=symbols,
        enumerator=_enumerator(receiver, design, symbols),
        test=Fit(symbols=symbols, evidence=Evidence()),
        max_passes=MAX_PASSES if design.method == "ep" else 1,
        before=Scratch(own),
        room=Scratch(max(link.max_streams, 2) * COLUMN),
    )


def detection_table(receiver: Receiver, design: DataDesign) -> Detection:
    """Every table of a `Detector`."""
    link: Link
    if design.subcarriers is None:
        link, positions = narrowband_table(receiver, design), np.arange(LANES)
    else:
        link, positions = (
            ofdm_table(receiver, design, design.subcarriers),
            item_order(receiver.n_pilots, design.subcarriers),
        )
    places = (positions[None, :, None] * link.n_users + np.arange(link.n_users)) * design.bits_per_symbol
    bits = np.full(places.shape, design.bits_per_symbol)
    return Detection(
        detector=detector_table(receiver, design, elements_table(link, bits, places, int(bits.sum()), design.real)),
        response=unit_response(receiver, design.n)[1],
        channel=Scratch(link.channel.size),
        errors=Scratch(link.channel.size // 2),
    )
