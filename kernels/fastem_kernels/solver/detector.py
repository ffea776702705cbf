"""Expectation propagation among the samples, the channel and the constellation. docs/detection.md has the equations."""

from fastem_kernels.linear.link import Link
from fastem_kernels.numerics import blocks, flops
from fastem_kernels.numerics.algebra import COLUMN, combine, fill, packed
from fastem_kernels.runtime.simd import LANES, if_less, like, load, maximum, minimum, store, total
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual
from fastem_kernels.solver.elements import Elements
from fastem_kernels.solver.enumeration import Enumerator
from fastem_kernels.solver.fit import Fit
from fastem_kernels.solver.symbols import Symbols

TAKEN = 0.7  # of the step of the samples' sites; whole steps diverge at high SNR
WARM_UP = 3  # the passes before the constellation answers: its errors would last if the messages were still rough
SETTLED = 1e-4  # a mean squared step of the soft symbols, 37 dB below their power
NEGLIGIBLE = 0.06  # or this share of their variance, over 1 + SNR: saturated signs make for many short steps
SHARPEST, FLATTEST = 500.0, 0.5  # the precisions of a symbol's posterior and of its site; the prior has 1
KNOWN = 1e14  # the precision of a known value


class Detector(Table):
    """Each unknown has a Gaussian site (`precisions`, `pulls`) for the constellation, and gets a message."""

    link: Link
    elements: Elements
    symbols: Symbols
    enumerator: Enumerator
    test: Fit
    max_passes: int  # 1 for Bussgang's equaliser
    precisions: Scratch
    pulls: Scratch
    before: Scratch  # the soft symbols of the last answer
    room: Scratch

    @virtual
    def detect(self, slot: Slot, count: int, llr: int) -> int:
        """This many frames, which make a span: their LLRs, or if `llr` is null their soft symbols.

        Returns whether their samples are the quantizer's.
        """
        first, exact = slot[self.link.block].first, self.enumerator.serves(slot)
        for frame in range(first, first + count):
            if not self.warm_up(slot, slot, frame, min(WARM_UP, self.max_passes)):
                return 0
        self.symbols.trust(slot)
        if self.max_passes > 1:
            self.fit(slot, count, 0)
        if exact:
            self.enumerator.run(slot, count, llr)
            for frame in range(first, first + count * (llr == 0)):
                self.refit_at_soft(slot, frame)
            self.test.add(slot, count, 0)
            return 1
        if self.max_passes > 1:
            for frame in range(first, first + count):
                self.link.enter(slot, slot, frame)
                self.begin(slot, slot, frame)
                self.propagate(slot, slot, frame)
            self.fit(slot, count, 0)
        for frame in range(first, first + count):
            if llr:
                self.symbols.decide(slot, slot, frame, llr)
            else:
                self.symbols.soften(slot, slot, frame)
        self.test.add(slot, count, 1)
        return 1

    def fit(self, slot: Slot, count: int, rough: int) -> None:
        """Correct every user's messages."""
        for u in range(self.link.n_users):
            self.symbols.fit(slot, count, u, rough)

    @virtual
    def begin(self, slot: Slot, main: Slot, frame: int) -> None:
        """Give each unknown its Gaussian prior, as its site and as its posterior."""
        link, size = self.link, self.link.size(main)
        fill(slot[link.covariance], 0.0, link.n_groups * packed(size, 0) * LANES)
        for group in range(link.n_groups):
            for i in range(size):
                at, precision, mean = (group * size + i) * LANES, like(slot[self.room], 1.0), like(slot[self.room], 0.0)
                if i < 2 * link.n_users:
                    precision = if_less(self.elements.order(main, frame, group, i >> 1), 1.0, KNOWN, 1.0)
                    mean = self.elements.value(main, frame, group, i >> 1, i & 1)
                store(slot[self.precisions], at, precision)
                store(slot[self.pulls], at, precision * mean)
                store(slot[link.mean], at, mean)
                store(slot[link.covariance], (group * packed(size, 0) + packed(i, i)) * LANES, 1.0 / precision)
        slot.m_flops += 2 * link.n_groups * size * LANES

    @virtual
    def warm_up(self, slot: Slot, main: Slot, frame: int, n_passes: int) -> int:
        """Passes under Gaussian symbols. Returns whether the frame's samples are the quantizer's."""
        if not self.link.enter(slot, main, frame):
            return 0
        self.begin(slot, main, frame)
        for n_pass in range(n_passes):
            self.link.refit(slot, main, frame, n_pass == 0, TAKEN if n_pass else 1.0)
            self.condition(slot, main, frame, 1)
        slot.n_passes += n_passes
        return 1

    @virtual
    def resume(self, slot: Slot, main: Slot, frame: int) -> None:
        """After the channel has changed: `propagate` from the samples' sites as they stand."""
        self.link.enter(slot, main, frame)
        self.begin(slot, main, frame)
        self.link.resume(slot, main, frame)
        self.condition(slot, main, frame, 1)
        self.propagate(slot, main, frame)

    @virtual
    def propagate(self, slot: Slot, main: Slot, frame: int) -> None:
        """Until the soft symbols of a frame have settled: refit the constellation's sites, then the samples'."""
        link, snr = self.link, self.link.snr(main)
        fill(slot[self.before], 0.0, link.n_groups * link.n_users * COLUMN)
        for _ in range(WARM_UP, self.max_passes):
            change, doubt = self.answer(slot, main, frame)
            if change < max(SETTLED * 2 * link.n_users * link.n_items, NEGLIGIBLE * doubt / (1 + snr)):
                break
            self.condition(slot, main, frame, 0)
            link.refit(slot, main, frame, 0, TAKEN)
            self.condition(slot, main, frame, 1)
            slot.n_passes += 1

    @virtual
    def condition(self, slot: Slot, main: Slot, frame: int, sending: int) -> None:
        """The posterior under all sites. If `sending`, also each unknown's message, which leaves its own site out.

        A known value's site is too sharp to be divided out. Its message is the slope there, with the others at rest.
        """
        link, size, room, symbols = self.link, self.link.size(main), slot[self.room], self.symbols
        for group in range(link.n_groups):
            first, entries = group * size * LANES, group * packed(size, 0) * LANES
            precisions, pulls, mean = slot[self.precisions][first:], slot[self.pulls][first:], slot[link.mean][first:]
            covariance, hessian, natural = (
                slot[link.covariance][entries:],
                link.hessian(main, frame)[entries:],
                link.natural(main, frame)[first:],
            )
            blocks.invert(hessian, precisions, size, LANES, room, covariance)
            combine(1.0, natural, 1.0, pulls, room, size * LANES)
            blocks.multiply(covariance, size, LANES, room, LANES, mean, LANES)
            at = symbols.at(main, frame, group, size >> 1, 0)
            p, k = main[symbols.p][at:], main[symbols.k][at:]
            for i in range(size * sending):
                inverse = 1.0 / load(covariance, packed(i, i) * LANES)
                store(p, i * LANES, maximum(inverse - load(precisions, i * LANES), 1e-6))
                store(k, i * LANES, load(mean, i * LANES) * inverse - load(pulls, i * LANES))
            if sending and self.elements.own:
                blocks.multiply(hessian, size, LANES, mean, LANES, room, LANES)
                for i in range(0, size * LANES, LANES):
                    own, site = maximum(load(hessian, packed(i >> 4, i >> 4) * LANES), 1e-6), load(precisions, i)
                    store(p, i, if_less(site, KNOWN / 2, load(p, i), own))
                    store(
                        k,
                        i,
                        if_less(site, KNOWN / 2, load(k, i), load(natural, i) - load(room, i) + own * load(mean, i)),
                    )
        slot.m_flops += link.n_groups * flops.symbol_posterior(size, sending != 0, self.elements.own != 0)

    def answer(self, slot: Slot, main: Slot, frame: int) -> tuple[float, float]:
        """Move the constellation's sites half way, but never past the message's precision.

        What was sent is a point plus the excess. Returns the squared step of the soft symbols, and their variance.
        """
        link, symbols, room = self.link, self.symbols, slot[self.room]
        change = doubt = like(room, 0.0)
        for cell in range(2 * link.n_groups * link.n_users):
            group, u, axis = cell // (2 * link.n_users), (cell >> 1) % link.n_users, cell & 1
            symbols.denoise(slot, main, frame, group, u, axis, room)
            (p, k), keep, gain, excess = (
                symbols.message(main, frame, group, u, axis),
                load(room, COLUMN),
                main[symbols.gains][u],
                main[symbols.excesses][u],
            )
            mean, variance = (
                (load(room, 0) * gain + k * excess) * keep,
                (load(room, LANES) * keep * (gain * gain) + excess) * keep,
            )
            site = maximum(minimum(1.0 / maximum(variance, 1 / SHARPEST) - p, p), FLATTEST)
            i, orders = (group * link.size(main) + 2 * u + axis) * LANES, self.elements.order(main, frame, group, u)
            precision, pull = load(slot[self.precisions], i), load(slot[self.pulls], i)
            store(slot[self.precisions], i, if_less(orders, 1.0, precision, (precision + site) * 0.5))
            store(slot[self.pulls], i, if_less(orders, 1.0, pull, (pull + mean * (site + p) - k) * 0.5))
            step = if_less(orders, 1.0, 0.0, mean - load(slot[self.before], cell * LANES))
            change, doubt = change + step * step, doubt + if_less(orders, 1.0, 0.0, variance)
            store(slot[self.before], cell * LANES, mean)
        slot.m_flops += LANES * (44 * link.n_groups * link.n_users + 2)
        return total(change), total(doubt) / 2

    def refit_at_soft(self, slot: Slot, frame: int) -> None:
        """Give the samples new sites around the enumerated symbols."""
        link, size, at = self.link, 2 * self.link.n_users, self.symbols.at(slot, frame, 0, self.link.n_users, 0)
        link.enter(slot, slot, frame)
        fill(slot[link.covariance], 0.0, packed(size, 0) * LANES)
        for i in range(size):
            store(slot[link.mean], i * LANES, load(slot[self.symbols.soft], at + i * LANES))
            store(slot[link.covariance], packed(i, i) * LANES, load(slot[self.symbols.leans], at + i * LANES) * 2.0)
        link.refit(slot, slot, frame, 1, 1.0)
