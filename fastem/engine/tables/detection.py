"""The tables of a detector, and those that carry its symbols back to the solver."""

import dataclasses
import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from fastem.common.checks import Array
from fastem.engine.tables import detection_flops as counts
from fastem.engine.tables.adc import adc_table
from fastem.engine.tables.likelihood import response_table, unit_response
from fastem.engine.tables.pilots import pilot_norm
from fastem.engine.tables.pipeline import solver_of
from fastem.engine.tables.shared import Fields, rooms
from fastem.model.qam import pam
from fastem.model.receiver import Receiver
from fastem_kernels.denoiser.constellation import Constellation
from fastem_kernels.entry.detection import Detection
from fastem_kernels.entry.pipeline import Pipeline
from fastem_kernels.entry.uplink import Uplink
from fastem_kernels.linear.link import Block, Link
from fastem_kernels.linear.narrowband import Narrowband
from fastem_kernels.linear.ofdm import Ofdm
from fastem_kernels.method.posterior import Posterior
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import COLUMN, packed, padded
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.solver.aided import Aided
from fastem_kernels.solver.detector import Detector
from fastem_kernels.solver.start import FromEstimate

MAX_PASSES = 10
# The least noise, over the signal's power. Assumed noise that flips no sign favours the outer symbols, so it is only
# what float32 needs; but pooled sites do not settle with less than in estimation.
FLOOR, POOLED_FLOOR = 1e-5, 10**-2.5
FEW_USERS, SATURATED = 3, 100.0  # the SNR is that of a sample; both are read off white channels of 32 and 128 antennas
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


def _is_blind(receiver: Receiver, design: DataDesign) -> bool:
    """Whether only noise shows the scale of the signal."""
    return receiver.quantizer.is_sign and not receiver.offsets(design.n).any()


def _link_fields(receiver: Receiver, design: DataDesign, n_items: int) -> Fields:
    live, width, users = receiver.responses(design.n) != 0, padded(design.n), receiver.n_users
    offsets, n_groups = receiver.offsets(design.n) * live, padded(n_items) // LANES
    rms, cells = float(np.sqrt(np.mean(abs(offsets) ** 2))), len(receiver.quantizer.levels) / 2
    return {
        **rooms(Scratch, width, "noises", "powers"),
        **rooms(Scratch, n_groups * users * COLUMN, "mean", "natural"),
        **rooms(Scratch, n_groups * packed(2 * users, 0) * LANES, "covariance", "hessian"),
        "response": response_table(receiver, design.n, design.real),
        "block": Block(),
        "n_antennas": design.n,
        "n_users": users,
        "n_taps": receiver.n_taps or 1,
        "n_items": n_items,
        "n_groups": n_groups,
        "first_live": int(live.argmax()),
        "floor": (POOLED_FLOOR / cells**2 if receiver.n_taps else FLOOR) * (design.method == "ep"),
        # One of an antenna's real dimensions lies along its channel, and an error there flips no sign.
        "visible": 1 - _is_blind(receiver, design) / (2 * math.prod(receiver.row_shape)),
        "offset": rms,
        "offsets": layout.planes(offsets / rms, design.real) if rms else np.zeros(0, design.real),
        "channel": Scratch(2 * math.prod(receiver.row_shape) * width),
        "energies": DoubleScratch(users),
    }


def _narrowband(receiver: Receiver, design: DataDesign) -> Link:
    size, samples = 2 * receiver.n_users, 2 * design.n
    adc = adc_table(Receiver(np.ones(design.n), 1.0, receiver.quantizer), LANES, design.real)
    block = "shifts", "signal", "variance", "precisions", "pulls", "means", "scales", "slopes", "curvatures"
    return Narrowband(
        **_link_fields(receiver, design, LANES),
        **counts.narrowband(design.n, receiver.n_users, adc.coarse_flops),
        **rooms(Scratch, samples * LANES, *block),
        **rooms(Scratch, samples * size, "matrix", "adjoint"),
        **rooms(Scratch, samples * packed(size, 0), "spreads", "outers"),
        adc=adc,
        per_frame=LANES,
        targets=np.arange(LANES, dtype=np.int64),
        occupancy=1.0,
        period=receiver.n_pilots,
        rows=DoubleScratch(samples * LANES),
        slope=Scratch(size * padded(design.n)),
    )


def _ofdm(receiver: Receiver, design: DataDesign, subcarriers: Array) -> Link:
    length, n_blocks, taps = receiver.n_pilots, padded(design.n) // LANES, receiver.n_taps or 1
    fft, frequencies, room = layout.column_dft_table(length, design.real)
    places = np.argsort(frequencies)[subcarriers % length]
    room = (room + 1) * COLUMN  # blocks a power of two apart would share the cache's sets
    fields, adc = (
        _link_fields(receiver, design, len(places)),
        adc_table(receiver.replace(offset=None), design.n, design.real),
    )
    sizes = design.n, receiver.n_users, taps, length, len(places)
    return Ofdm(
        **fields,
        **counts.ofdm(*sizes, fft.flops, adc.coarse_flops + 2 * bool(fields["offset"])),
        **rooms(Scratch, length * COLUMN, "means", "scales", "slopes", "curvatures"),
        **rooms(Scratch, receiver.n_users * n_blocks * room, "spectra", "slope"),
        adc=adc,
        per_frame=1,
        targets=np.argsort(places).astype(np.int64),
        occupancy=len(places) / length,
        fft=fft,
        room=room,
        places=COLUMN * np.sort(places).astype(np.int64),
        delays=COLUMN * ((np.arange(taps, dtype=np.int64) - design.n_early) % length),
        distortion=(np.pi / 2 - 1) * (2 / len(receiver.quantizer.levels)) ** 2,
        gram=Scratch(fields["hessian"].size),
        weights=Scratch(n_blocks * LANES),
        state=DoubleScratch(2),
        signal=Scratch(n_blocks * room),
        pulls=Scratch(n_blocks * length * COLUMN),
    )


def _silent_above(receiver: Receiver, design: DataDesign) -> float:
    """Without noise, signs show no scale. Many vectors of a few symbols differ by little else.

    EP would settle on one of them, and be sure. The messages under a Gaussian prior keep the doubt.
    """
    return (
        SATURATED if _is_blind(receiver, design) and not receiver.n_taps and receiver.n_users <= FEW_USERS else np.inf
    )


def detection_table(receiver: Receiver, design: DataDesign) -> Detection:
    """Every table of a detector. The baseline is its first pass."""
    link = _narrowband(receiver, design) if design.subcarriers is None else _ofdm(receiver, design, design.subcarriers)
    n_bits, span, size = design.bits_per_symbol // 2, max(SPAN // link.n_items, 1), link.mean.size
    levels = pam(np.array(list(product((0, 1), repeat=n_bits))))
    constellation = Constellation(
        n_bits=n_bits, levels=layout.flat(levels, design.real), step=abs(levels).min(), weights=Scratch(LANES << n_bits)
    )
    detector = Detector(
        **counts.symbols(link.n_users, n_bits, design.real == np.float64),
        **rooms(Scratch, size, "precisions", "pulls", "soft"),
        **rooms(Scratch, span * size, "p", "k"),
        link=link,
        constellation=constellation,
        max_passes=MAX_PASSES if design.method == "ep" else 1,
        silent_above=_silent_above(receiver, design),
        span=span,
        room=Scratch(link.n_users * COLUMN),
        bits=Scratch(n_bits * LANES),
    )
    return Detection(
        detector=detector,
        response=unit_response(receiver, design.n)[1],
        channel=Scratch(link.channel.size),
        errors=Scratch(link.channel.size // 2),
    )


def uplink_table(receiver: Receiver, pipeline: Pipeline, detection: Detection, rounds: int) -> Uplink:
    """The aided solver is the first one, in the same memory, with another start and linear part."""
    solver = solver_of(pipeline.method)
    pilots = solver.exact
    aided = Aided(
        n_rows=pilots.n_rows,
        width=pilots.width,
        n_steps=pilots.n_steps,
        pilots=pilots,
        detector=detection.detector,
        amplitude=pipeline.amplitude * detection.response,
        natural=Scratch(2 * pilots.n_rows * pilots.width),
        curvature=Scratch(pilots.width),
        zeros=detection.errors,
        energies=DoubleScratch(pipeline.n_users),
        priors=DoubleScratch(pilots.n_rows),
        factors=DoubleScratch(pipeline.n_users),
        sums=DoubleScratch(6),
        doubts=DoubleScratch(pipeline.n_users),
        pilot_energy=pilot_norm(receiver) ** 2,
    )
    start = FromEstimate(gains=solver.gains, linear=aided, estimate=pipeline.estimate, gradient=solver.gradient)
    again = dataclasses.replace(solver, start=start, cheap=aided, exact=aided, cheap_below=np.inf)
    second = dataclasses.replace(
        pipeline,
        method=Posterior(
            likelihood=solver.likelihood, window=0.0, tol=-1.0, max_iter=pipeline.method.max_iter, solver=again
        ),
    )
    first = dataclasses.replace(
        pipeline,
        method=Posterior(
            likelihood=solver.likelihood, window=0.0, tol=-1.0, max_iter=pipeline.method.max_iter, solver=solver
        ),
    )
    return Uplink(
        first=first,
        aided=second,
        detection=detection,
        scoring=solver.scoring,
        rounds=rounds,
        lengths=DoubleScratch(pipeline.n_users),
        factors=aided.factors,
    )
