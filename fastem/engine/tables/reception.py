"""The tables of a receiver for a resource grid."""

import math
from dataclasses import dataclass

import numpy as np

from fastem.common.checks import Array
from fastem.engine.tables.design import Design
from fastem.engine.tables.detection import detector_table, elements_table, in_cells
from fastem.engine.tables.likelihood import unit_response
from fastem.engine.tables.links import DataDesign, Frames, is_blind, item_order, ofdm_table
from fastem.engine.tables.methods import method_of
from fastem.engine.tables.rounds import round_table
from fastem.engine.tables.selections import selection_kind
from fastem.engine.tables.shared import Shared, gains_table, rooms
from fastem.model.grid import ResourceGrid, first_bits, starts, used
from fastem.model.pilots import orthogonal_pilots
from fastem.model.receiver import Receiver
from fastem.priors.base import Delays
from fastem.priors.mixture import GaussianMixture
from fastem.priors.path_loss import UNKNOWN, PathLoss
from fastem.priors.wideband import WidebandPrior
from fastem_kernels.entry.reception import Progress, Reception
from fastem_kernels.entry.tracks import Tracks
from fastem_kernels.numerics import layout
from fastem_kernels.numerics.algebra import padded
from fastem_kernels.runtime.table import DoubleScratch, Scratch
from fastem_kernels.solver.crew import Crew, Job
from fastem_kernels.solver.gains import AUTO
from fastem_kernels.solver.interference import Found, Interference
from fastem_kernels.solver.levels import Levels, Limits
from fastem_kernels.solver.offsets import FINEST, WIDEST, Offsets

# The usual power of h₁ over that of h₀, where t has a mean square of 1: 120 km/h at 3.5 GHz over half a millisecond.
SLOPE = 0.015
SLOPE_VARIANCE = 2.0  # of its logarithm
MOST_INTERFERERS = 3
STRONG = 0.25  # of a user's largest pilot energy in a symbol: from there the symbol is one of its pilot symbols


@dataclass(frozen=True)
class SlotDesign:
    """What fixes a slot receiver's tables, beside the grid and the prior."""

    front: Receiver  # its pilots have the spectrum of the grid's
    data: DataDesign
    solver: Design  # for the prior and the pilots of `moving`
    rounds: int
    max_iter: int


def front_pilots(grid: ResourceGrid) -> Array:
    """One symbol (M, U) with each user's mean spectrum of pilots, which shapes its estimate's error."""
    sizes = np.sqrt(np.mean(abs(grid.pilots) ** 2, axis=0))
    return np.fft.ifft(sizes * np.exp(2j * np.pi * np.random.default_rng(0).random(sizes.shape)), axis=0)


def n_terms(grid: ResourceGrid) -> int:
    """A slope needs a few symbols to show."""
    return 1 + (len(grid.pilots) > 2)


def moving(prior: GaussianMixture, grid: ResourceGrid) -> tuple[GaussianMixture, Receiver]:
    """The prior of h₀ and h₁ as one of twice the taps, and a receiver that has as many rows."""
    (profile, centres, variances, fading), terms = prior.delays, n_terms(grid)
    shares = np.array([1, SLOPE][:terms])[:, None]
    spreads = np.array([0.01, SLOPE_VARIANCE][:terms])[:, None]
    delays = Delays(
        (shares * profile).ravel(), (np.log(shares) + centres).ravel(), (spreads + variances).ravel(), fading
    )
    n_users, n_taps = grid.pilots.shape[2], len(delays.profile)
    pilots = orthogonal_pilots(n_users * n_taps, n_users, n_taps)
    return WidebandPrior(prior, delays), Receiver(pilots, prior.power, n_taps=n_taps)


def _frame_sets(grid: ResourceGrid) -> tuple[list[Array], Array]:
    """The sets of a `Crew`; and (S, U) marks of each user's first run of pilot symbols, of two at most."""
    energies = np.sum(abs(grid.pilots) ** 2, axis=1)
    strong, symbols = energies > STRONG * energies.max(axis=0), np.arange(len(energies))
    opening = strong & (symbols[:, None] < strong.argmax(axis=0) + 2)
    masks = [symbols >= 0, strong.any(axis=1), opening.any(axis=1), grid.bits_per_symbol.any(axis=(1, 2))]
    return [np.flatnonzero(mask) for mask in masks], opening


def _shows_slope(grid: ResourceGrid, times: Array, frames: Array, with_data: bool) -> bool:
    """Whether the times of each user's energy in these frames spread half as widely as the slot's.

    A slope that is barely seen would take up whatever the prior fails to explain of h₀.
    """
    energies = np.sum(abs(grid.pilots[frames]) ** 2 + with_data * (grid.bits_per_symbol[frames] > 0), axis=1) + 1e-30
    mean, square = (times[frames] ** power @ energies / energies.sum(axis=0) for power in (1, 2))
    return n_terms(grid) > 1 and bool((square - mean**2).min() > 1 / 4)


def reception_table(grid: ResourceGrid, prior: GaussianMixture, design: SlotDesign) -> Reception:
    """Every table of a `SlotReceiver`."""
    (n_symbols, size, users), front, n, real = grid.pilots.shape, design.front, design.data.n, design.data.real
    times, subcarriers, (sets, opening) = starts(grid) / size, used(grid), _frame_sets(grid)
    duration, n_live, width = float(times.std()) or 1.0, int(np.count_nonzero(front.responses(n))), padded(n)
    others = min(MOST_INTERFERERS, max(n_live - 2 * users, 0) // 8)
    frames = Frames(starts(grid), (times - times.mean()) / duration, n_terms(grid), others)
    link, items = ofdm_table(front, design.data, subcarriers, frames), subcarriers[item_order(size, subcarriers)]
    places = first_bits(grid) + np.cumsum([0, *grid.n_bits[:-1]])
    bits = grid.bits_per_symbol[:, items]
    detector = detector_table(front, design.data, elements_table(link, bits, places[:, items], 0, real))
    numbers = in_cells((1 + np.arange(grid.pilots.size).reshape(grid.pilots.shape)[:, items]) * (bits == 0))
    sources = np.stack([2 * numbers - 2, 2 * numbers - 1], axis=3).astype(np.int64).ravel()

    rows_prior, rows_receiver = moving(prior, grid)
    kind = method_of(design.solver)
    shared = Shared(design.solver, rows_prior, rows_receiver, kind.solves_at, kind.negligible)
    spread = PathLoss(0.0, max((prior.path_loss or UNKNOWN).variance, UNKNOWN.variance))
    gains = gains_table(shared.likelihood, rows_receiver, spread, rows_prior.delays, prior.fading())
    load, response = users * len(items) / size, unit_response(front, n)[1]
    power = prior.power * math.exp((prior.path_loss or UNKNOWN).centre)
    offsets = Offsets(
        link=link,
        fit=detector.test,
        times=times,
        phases=np.array(grid.phases),
        anchors=times @ opening / opening.sum(axis=0),
        n_trials=math.ceil(WIDEST * max(np.ptp(times), 1) / FINEST),
        omegas=DoubleScratch(link.max_streams),
        terms=DoubleScratch(6 * n_symbols),
    )
    return Reception(
        variance=Scratch(users * link.n_rows * width),
        link=link,
        crew=Crew(
            detector=detector,
            lists=np.concatenate(sets).astype(np.int64),
            bounds=np.cumsum([0, *map(len, sets)], dtype=np.int64),
            job=Job(),
        ),
        round=round_table(shared, selection_kind(design.solver).table(shared), gains, detector.symbols),
        levels=Levels(
            link=link,
            expected=power * response**2 * load,
            blind=is_blind(front, n),
            follows=is_blind(front, n) and bool(prior.path_loss),
            limits=Limits(),
        ),
        offsets=offsets,
        interference=Interference(
            **rooms(Scratch, 2 * width, "direction", "product"),
            link=link,
            detector=detector,
            found=Found(),
            residuals=Scratch(2 * width * len(items) * len(sets[1]) * bool(others)),
            block=Scratch(link.spectra.room),
        ),
        tracks=Tracks(link=link, offsets=offsets, duration=duration, room=Scratch(2 * link.spectra.n_taps * width)),
        rounds=design.rounds,
        max_iter=design.max_iter,
        spread=np.array(
            [
                _shows_slope(grid, frames.times, own, every)
                for own, every in zip(sets, (True, False, False, True), strict=True)
            ],
            np.int64,
        ),
        load=load,
        response=response,
        auto=np.full(users, AUTO),
        pilots=layout.flat(grid.pilots.view(float), real),
        sources=sources,
        n_values=len(sources),
        progress=Progress(),
        estimate=Scratch(2 * users * link.n_rows * width),
    )
