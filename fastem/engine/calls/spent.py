"""What the kernels spent, as they added it up; and seeded draws to spend it on."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array
from fastem.engine.calls.blocks import BlockRunner, new_reports
from fastem.engine.calls.dispatcher import Dispatcher
from fastem.engine.cost.blocks import BlockBound, BlockCost
from fastem.engine.cost.stages import STAGES, Cost, modelled_cost
from fastem.model.grid import ResourceGrid, starts
from fastem.model.qam import modulate
from fastem.model.receiver import Receiver
from fastem.model.slots import observe_slot, through_taps
from fastem.priors.base import Prior
from fastem_kernels.runtime.image import held_bytes
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import Table

DRAWS, BLOCK_DRAWS = 64, 8


def measured_cost(dispatcher: Dispatcher, stage_flops: Array, n_iter: Array) -> Cost:
    """The operations that the kernels counted, and the arrays that they hold. Set-up is modelled."""
    if not len(stage_flops):
        raise ValueError("result is empty; expected at least one estimate")
    pipeline, model, seen = dispatcher.runner.pipeline, modelled_cost(dispatcher.design, 1, 1), set[int]()
    # What the selection shares with the solver counts for the solver.
    solver = getattr(pipeline.solver, "solver", None)
    selection = solver.rows.mixture.selection if solver else pipeline.selection
    owners: list[tuple[str, Table]] = [
        ("e_step", pipeline.likelihood),
        ("e_step", getattr(pipeline.start, "statistic", pipeline.likelihood)),
    ]
    owners += [
        ("m_step", getattr(selection, "prior", pipeline.likelihood)),
        ("selection", selection),
        ("m_step", pipeline),
    ]
    held = dict.fromkeys(STAGES, 0) | {"setup": model.bytes["setup"]}
    for stage, table in owners:
        held[stage] += held_bytes(table, seen)
    flops = dict(zip(STAGES, (model.flops["setup"], *map(round, stage_flops.mean(axis=0).tolist())), strict=True))
    room, most = dispatcher.runner.image.workspace_bytes, dispatcher.bound.estimate(dispatcher.method.max_iter)
    return Cost(flops, held, room, dispatcher.prior.n_parameters, float(n_iter.mean()), most)


def typical_channels(prior: Prior, receiver: Receiver, rng: np.random.Generator) -> Array:
    """Draws from a mixture, or white channels of the power of another prior."""
    rows = math.prod(receiver.row_shape)
    count = max((prior.batch_length or DRAWS) // rows, 1)
    h = prior.draw(count * rows, rng) * np.sqrt(prior.row_gains(receiver, count, 1.0)).reshape(-1, 1)
    return h.reshape(count, *receiver.row_shape, -1)


def typical_observations(prior: Prior, receiver: Receiver) -> Array:
    """Observe seeded `typical_channels`."""
    rng = np.random.default_rng(0)
    return receiver.observe(typical_channels(prior, receiver, rng), rng)


def typical_block(runner: BlockRunner, prior: Prior | None, n_symbols: int) -> tuple[Array, Array, Array]:
    """The samples of the pilots and of the data, and the channels: seeded draws from a prior, or white ones."""
    receiver, design, rng = runner.receiver, runner.design, np.random.default_rng(0)
    if prior:
        h = typical_channels(prior, receiver, rng)[:BLOCK_DRAWS]
    else:
        quantizer = receiver.quantizer  # without a prior, its range tells the power; else it is 1
        power = 1.0 if quantizer.is_sign else np.mean(quantizer.levels**2) / receiver.n_users
        h = rng.standard_normal((BLOCK_DRAWS, *runner.channel_shape, 2)).view(complex)[..., 0]
        h *= np.sqrt(power / 2 / (receiver.n_taps or 1))
    symbols = modulate(rng.integers(2, size=(len(h), checks.count("n_symbols", n_symbols), *runner.llr_shape)))
    used = None if design.subcarriers is None else design.subcarriers % receiver.n_pilots
    return receiver.observe(h, rng), receiver.observe_data(h, symbols, rng, used=used, n_early=design.n_early), h


def typical_slots(
    grid: ResourceGrid, prior: Prior, front: Receiver, noise_var: float | None, n_early: int, count: int = 2
) -> Array:
    """The samples of slots with seeded channels from a prior. An unknown noise is a tenth of a user's power."""
    rng, front = np.random.default_rng(0), front.replace(noise_var=noise_var or prior.power / 10)
    sent = grid.modulate([rng.integers(2, size=(count, n)) for n in grid.n_bits])
    shape = (count, front.n_users, front.n_taps or 1, -1)
    h = prior.draw(math.prod(shape[:3]), rng) * np.sqrt(prior.row_gains(front, count, 1.0)).reshape(-1, 1)
    clean = (through_taps(x, taps, n_early) for x, taps in zip(sent, h.reshape(shape), strict=True))
    return np.array([observe_slot(y, starts(grid), front, rng) for y in clean])


def block_cost(
    runner: BlockRunner, n_symbols: int, count: int, run: Callable[[Array], Any], bound: BlockBound
) -> BlockCost:
    """The mean over the `count` blocks that `run` takes."""
    reports = new_reports(count)
    run(reports)
    *flops, passes, _, _ = reports.mean(axis=0)
    frames = n_symbols if runner.receiver.n_taps else -(-n_symbols // LANES)
    held = held_bytes(runner.table)
    return BlockCost(round(sum(flops)), held, runner.image.workspace_bytes, float(passes / frames), bound.at(n_symbols))
