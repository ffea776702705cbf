"""The mixture as a denoiser of each row, given z = h + white noise."""

import math

from fastem_kernels.denoiser.mixing import absorb
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, dot, fill, scale
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, virtual
from fastem_kernels.selection.base import Selection, argmax
from fastem_kernels.structure.base import Structure

SHARPEST = 1e-6  # a smaller shift is lost in float32


class Mixture(Table):
    """Row i keeps its best components with their weights p, and so the filter W̄ = Σ p_k W_k at the shift e / g.

    W̄ is the filter of one Gaussian, C̄, which stays fixed until the row is factored again.
    """

    prior: Structure
    selection: Selection
    n_rows: int
    width: int
    keep: int  # the most components of a row
    window: float  # how far below the best score a component still counts
    shifts: DoubleScratch
    counts: DoubleScratch  # 0 for a row that is taken as white
    chosen: DoubleScratch  # (rows, keep), as are the next two
    weights: DoubleScratch
    states: Scratch
    scores: DoubleScratch
    single: Scratch
    variance: Scratch

    @virtual
    def select(self, slot: Slot, row: int, z: Reals, noise: float, gain: float) -> None:
        """Score the components on z, which has this noise, and keep the best."""
        spent, scores, spread = slot.m_flops, slot[self.scores], noise / gain
        scale(1 / math.sqrt(gain), z, slot[self.single], 2 * self.width)
        k = self.selection.choose(slot, row, slot[self.single], spread, spread, self.window * (self.keep > 1), scores)
        slot.selection_flops += slot.m_flops - spent + 2 * self.width
        slot.m_flops = spent
        self.adopt(slot, row, k, scores)

    @virtual
    def adopt(self, slot: Slot, row: int, k: int, scores: Doubles) -> None:
        """Keep the best component k, and those that follow it within the window. Overwrites their scores."""
        chosen, weights = slot[self.chosen][row * self.keep :], slot[self.weights][row * self.keep :]
        if self.keep > 1:  # else k may stand for the row, and have no score
            k = argmax(scores, self.selection.n_components)
        chosen[0], weights[0], kept, mass, top = k, 1.0, 1, 1.0, scores[k] if self.keep > 1 else 0.0
        while kept < self.keep:
            scores[k] = -math.inf
            k = argmax(scores, self.selection.n_components)
            if not scores[k] > top - self.window:
                break
            chosen[kept], weights[kept] = k, math.exp(scores[k] - top)
            kept, mass = kept + 1, mass + weights[kept]
        for i in range(kept):
            weights[i] /= mass
        slot[self.counts][row] = kept

    def skip(self, slot: Slot, row: int) -> None:
        """Take a row as white."""
        slot[self.counts][row] = slot[self.chosen][row * self.keep] = 0.0

    @virtual
    def factor(self, slot: Slot, row: int, shift: float) -> float:
        """Prepare the row's filters for this shift, and return tr W̄."""
        shift = slot[self.shifts][row] = max(shift, SHARPEST)
        count, freedom = int(slot[self.counts][row]), 0.0
        for i in range(row * self.keep, row * self.keep + count):
            k, state = int(slot[self.chosen][i]), slot[self.states][i * self.prior.state_size :]
            self.prior.factor(slot, k, shift, state)
            freedom += slot[self.weights][i] * self.prior.freedom(slot, k, shift, state)
        return freedom if count else self.prior.n_antennas / (1 + shift)

    def freedom(self, slot: Slot, row: int, shift: float) -> float:
        """tr W̄ at another shift. The filters stay."""
        shift, count, freedom = max(shift, SHARPEST), int(slot[self.counts][row]), 0.0
        for i in range(row * self.keep, row * self.keep + count):
            freedom += slot[self.weights][i] * self.prior.freedom_at(slot, int(slot[self.chosen][i]), shift)
        return freedom if count else self.prior.n_antennas / (1 + shift)

    def shrink(self, slot: Slot, row: int, i: int, x: Reals, y: Reals) -> None:
        """y ← W x for a row's i-th component."""
        k, state = int(slot[self.chosen][row * self.keep + i]), (row * self.keep + i) * self.prior.state_size
        self.prior.shrink(slot, k, slot[self.shifts][row], slot[self.states][state:], x, y)

    @virtual
    def filter(self, slot: Slot, row: int, gain: float, x: Reals, y: Reals) -> float:
        """y ← W̄ x, with C̄⁻¹y behind it, past all rows. Returns the variance between components, Σ p_k ‖W_k x − y‖²."""
        size, count, single, between = 2 * self.width, int(slot[self.counts][row]), slot[self.single], 0.0
        weights, inverse = slot[self.weights][row * self.keep :], 1 / (slot[self.shifts][row] * gain)
        if count:
            self.shrink(slot, row, 0, x, y)
        else:
            scale(1 / (1 + slot[self.shifts][row]), x, y, size)
            slot.m_flops += size
        mass = weights[0]
        for i in range(1, count):
            self.shrink(slot, row, i, x, single)
            combine(1.0, single, -1.0, y, single, size)
            between += dot(single, single, size) * weights[i] * mass / (mass + weights[i])
            mass += weights[i]
            combine(1.0, y, weights[i] / mass, single, y, size)
        combine(inverse, x, -inverse, y, y[self.n_rows * size :], size)
        slot.m_flops += flops.row_filter(size, count)
        return between

    @virtual
    def error(self, slot: Slot, row: int, noise: float, z: Reals, out: Reals) -> None:
        """Each antenna's variance within the row's components, plus that between them."""
        width, shift, mass, count = self.width, slot[self.shifts][row], 0.0, int(slot[self.counts][row])
        variance, mean = slot[self.variance], slot[self.variance][self.width :]
        fill(mean, 0.0, 2 * width)
        fill(out, 0.0 if count else noise / (1 + shift), width)
        for i in range(count):
            entry = row * self.keep + i
            k, weight = int(slot[self.chosen][entry]), slot[self.weights][entry]
            self.prior.diagonal(slot, k, shift, slot[self.states][entry * self.prior.state_size :], variance)
            scale(noise, variance, variance, width)
            self.shrink(slot, row, i, z, slot[self.single])
            mass += weight
            absorb(weight / mass, slot[self.single], variance, mean, out, width)
