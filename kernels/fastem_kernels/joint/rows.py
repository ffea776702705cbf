"""The prior's part: the mixture as a denoiser of each row, given z = h + white noise."""

import math

from fastem_kernels.joint.gains import RowGains
from fastem_kernels.method.mixing import absorb
from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import combine, dot, fill, scale
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Scratch, Table, virtual
from fastem_kernels.selection.base import Selection, argmax
from fastem_kernels.structure.base import Structure

MINOR = 0.05  # of the user's power
SHARPEST = 1e-6  # a smaller shift is lost in float32


class Rows(Table):
    """Row i keeps its best components with their weights p, and so the filter W̄ = Σ p_k W_k at the shift e / g.

    W̄ is the filter of one Gaussian, C̄, which stays fixed until the row chooses again.
    """

    prior: Structure
    selection: Selection
    gains: RowGains
    width: int
    keep: int  # the most components of a row
    window: float
    faint: float  # the gain, over the noise, below which a tap's covariance would explain little of it
    adaptive: int  # whether the selection makes a covariance to suit the row's power
    noises: DoubleScratch  # e when each row chose
    shifts: DoubleScratch
    freedoms: DoubleScratch  # tr W̄
    signals: DoubleScratch  # tr W̄C̄
    counts: DoubleScratch  # 0 for a faint tap, which is taken as white
    vague: DoubleScratch  # the weight of a white prior, where the components left out outweigh those kept
    chosen: DoubleScratch  # (rows, keep), as are the next two
    weights: DoubleScratch
    states: Scratch
    scores: DoubleScratch
    single: Scratch
    variance: Scratch

    @virtual
    def choose(self, slot: Slot, row: int, z: Reals, noise: float, filter_noise: float, keep: int) -> None:
        """Select from z, which has this noise, and prepare the filters for another."""
        gain, count, prior, scores = slot[self.gains.rows][row], self.prior.n_antennas, self.prior, slot[self.scores]
        chosen, weights = slot[self.chosen][row * self.keep :], slot[self.weights][row * self.keep :]
        shift, kept, mass, freedom, signal = max(filter_noise / gain, SHARPEST), 0, 0.0, 0.0, 0.0
        top = 0.0
        slot[self.noises][row], slot[self.shifts][row] = shift * gain, shift
        if self.is_seen(slot, row, noise):
            spent, index = slot.m_flops, slot.index
            scale(1 / math.sqrt(gain), z, slot[self.single], 2 * self.width)
            slot.spread = slot.shift = noise / gain
            slot.index = index * self.gains.likelihood.pilots.n_rows + row  # a genie has a covariance for each row
            k = self.selection.choose(slot, slot[self.single], self.window if keep > 1 else 0.0, scores)
            slot.selection_flops += slot.m_flops - spent + 2 * self.width
            slot.m_flops, slot.index, slot[self.gains.components][row] = spent, index, k
            best = argmax(scores, self.selection.n_components)
            top = scores[best]
            while kept < keep and (kept == 0 or scores[best] > top - self.window):
                state = self.state(slot, row, kept)
                prior.factor(slot, k, shift, state)
                weight, trace, power = (
                    math.exp(scores[best] - top),
                    prior.freedom(slot, k, shift, state),
                    prior.power(slot, k),
                )
                explained = max(count * power - shift * trace, shift * trace * trace / count)
                chosen[kept], weights[kept], kept, mass = k, weight, kept + 1, mass + weight
                freedom, signal = (
                    freedom + weight * trace,
                    signal + weight * explained / (power if self.adaptive else 1.0),
                )
                scores[best] = -math.inf
                k = best = argmax(scores, self.selection.n_components)
        rest, white = 0.0, count / (1 + shift)
        for i in range(self.selection.n_components * (kept == keep > 1)):
            rest += math.exp(scores[i] - top) if scores[i] > top - self.window else 0.0
        vague = max((rest - mass) / (rest + mass), 0.0) if kept else 1.0
        for i in range(kept):
            weights[i] /= mass
        share = (1 - vague) / max(mass, 1.0)
        slot[self.freedoms][row], slot[self.signals][row] = (
            share * freedom + vague * white,
            share * signal + vague * white,
        )
        slot[self.counts][row], slot[self.vague][row] = kept, vague

    def is_seen(self, slot: Slot, row: int, noise: float) -> bool:
        """Whether a row is worth a component. A faint tap is not: its error is small either way."""
        gain = slot[self.gains.rows][row]
        return gain > self.faint * noise or gain > MINOR * slot[self.gains.users][row // self.gains.n_taps]

    @virtual
    def drift(self, slot: Slot, noises: Doubles) -> float:
        """How far the rows' log SNRs have moved since they chose, weighted by their gains."""
        moved = weight = 0.0
        for i in range(self.gains.n_users * self.gains.n_taps):
            gain, change = slot[self.gains.rows][i], abs(math.log(noises[i] / slot[self.noises][i]))
            moved, weight = moved + gain * (change + abs(slot[self.gains.moves][i]) / 2), weight + gain
        return moved / weight

    def state(self, slot: Slot, row: int, i: int) -> Reals:
        """The filter of a row's i-th component."""
        return slot[self.states][(row * self.keep + i) * self.prior.state_size :]

    def shrink(self, slot: Slot, row: int, i: int, x: Reals, y: Reals) -> None:
        """y ← W x for a row's i-th component."""
        k = int(slot[self.chosen][row * self.keep + i])
        self.prior.shrink(slot, k, slot[self.shifts][row], self.state(slot, row, i), x, y)

    @virtual
    def filter(self, slot: Slot, row: int, x: Reals, y: Reals) -> float:
        """y ← W̄ x, with C̄⁻¹y = (x − y) / e behind it, past all rows. Returns Σ p_k ‖W_k x − y‖²."""
        size, count, single, between = 2 * self.width, int(slot[self.counts][row]), slot[self.single], 0.0
        weights, inverse = slot[self.weights][row * self.keep :], 1 / slot[self.noises][row]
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
        vague = slot[self.vague][row]
        if count and vague:
            combine(1 / (1 + slot[self.shifts][row]), x, -1.0, y, single, size)
            between = (between + dot(single, single, size) * vague) * (1 - vague)
            combine(1.0, y, vague, single, y, size)
        combine(inverse, x, -inverse, y, y[self.gains.likelihood.pilots.n_rows * size :], size)
        slot.m_flops += flops.row_filter(size, count + (count > 0 and vague > 0))
        return between

    @virtual
    def gauge(self, slot: Slot, row: int, z: Reals, h: Reals, noise: float, first: int) -> None:
        """Update the row's gain from zᴴW̄z; or, before any component is chosen, from all the energy of z."""
        if not self.gains.is_free(slot, row):
            return
        gain, count = slot[self.gains.rows][row], float(self.prior.n_antennas)
        freedom, signal = (count, count) if first else (slot[self.freedoms][row], slot[self.signals][row])
        dof = count if first or not slot[self.counts][row] else max(freedom, 1.0)
        self.gains.read(
            slot, row, dot(z, z if first else h, 2 * self.width) / gain, signal, noise / gain * freedom, dof
        )
        slot.m_flops += flops.dot(2 * self.width)

    @virtual
    def error(self, slot: Slot, row: int, z: Reals, out: Reals) -> None:
        """The variance within the row's components plus that between them."""
        width, shift, noise, mass = self.width, slot[self.shifts][row], slot[self.noises][row], 0.0
        variance, mean = slot[self.variance], slot[self.variance][self.width :]
        fill(mean, 0.0, 2 * width)
        fill(out, 0.0, width)
        for i in range(int(slot[self.counts][row])):
            k, weight = int(slot[self.chosen][row * self.keep + i]), slot[self.weights][row * self.keep + i]
            self.prior.diagonal(slot, k, shift, self.state(slot, row, i), variance)
            scale(noise, variance, variance, width)
            self.shrink(slot, row, i, z, slot[self.single])
            mass += weight
            absorb(weight / mass, slot[self.single], variance, mean, out, width)
        fill(variance, noise / (1 + shift), width)
        scale(1 / (1 + shift), z, slot[self.single], 2 * width)
        absorb(slot[self.vague][row], slot[self.single], variance, mean, out, width)
