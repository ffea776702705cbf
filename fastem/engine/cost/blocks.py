"""What a block of data costs, as the kernels add it up."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastem.common import checks
from fastem.common.checks import Array
from fastem.engine.calls.blocks import TALLIES, BlockRunner
from fastem.engine.cost.stages import typical_channels
from fastem.model.qam import modulate
from fastem.priors.base import Prior
from fastem_kernels.runtime.simd import LANES
from fastem_kernels.runtime.table import Table

DRAWS = 8


@dataclass(frozen=True)
class BlockCost:
    """What a detector or a slot costs."""

    total_flops: int
    """The operations for one block."""
    total_bytes: int
    """The tables held."""
    workspace_bytes: int
    """The working memory of each thread, for blocks of any length."""
    n_passes: float
    """The detector's passes over each symbol, in all rounds together."""

    def __str__(self) -> str:
        sizes = f"{checks.human_size(self.total_bytes)} of tables, {checks.human_size(self.workspace_bytes)} a thread"
        return f"{self.total_flops:,} FLOPs in {self.n_passes:.3g} passes; {sizes}"


def typical_block(runner: BlockRunner, prior: Prior | None, n_symbols: int) -> tuple[Array, Array, Array]:
    """The samples of the pilots and of the data, and the channels: seeded draws from a prior, or white ones."""
    receiver, design, rng = runner.receiver, runner.design, np.random.default_rng(0)
    if prior:
        h = typical_channels(prior, receiver, rng)[:DRAWS]
    else:
        quantizer = receiver.quantizer  # without a prior, its range tells the power; else it is 1
        power = 1.0 if quantizer.is_sign else np.mean(quantizer.levels**2) / receiver.n_users
        h = rng.standard_normal((DRAWS, *runner.channel_shape, 2)).view(complex)[..., 0]
        h *= np.sqrt(power / 2 / (receiver.n_taps or 1))
    symbols = modulate(rng.integers(2, size=(len(h), checks.count("n_symbols", n_symbols), *runner.llr_shape)))
    used = None if design.subcarriers is None else design.subcarriers % receiver.n_pilots
    return receiver.observe(h, rng), receiver.observe_data(h, symbols, rng, used=used, n_early=design.n_early), h


def _arrays(table: Any, found: dict[int, int]) -> dict[int, int]:
    for value in (getattr(table, field.name) for field in dataclasses.fields(table)):
        if isinstance(value, np.ndarray):
            found[id(value)] = value.nbytes
        elif isinstance(value, Table) and id(value) not in found:
            _arrays(value, found)[id(value)] = 0
    return found


def block_cost(runner: BlockRunner, n_symbols: int, count: int, run: Callable[[Array], Any]) -> BlockCost:
    """The mean over the `count` blocks that `run` takes."""
    tallies = np.empty((count, len(TALLIES)))
    run(tallies)
    *flops, passes = tallies.mean(axis=0)
    frames = n_symbols if runner.receiver.n_taps else -(-n_symbols // LANES)
    held = sum(_arrays(runner.table, {}).values())
    return BlockCost(round(sum(flops)), held, runner.image.workspace_bytes, float(passes / frames))
