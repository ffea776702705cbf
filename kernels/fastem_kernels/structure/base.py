"""What the solvers need from a covariance."""

from fastem_kernels.numerics import flops
from fastem_kernels.numerics.algebra import dot, padded
from fastem_kernels.runtime.compiler import kernel
from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.simd import is_double
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import Scratch, Table, virtual

SAME_SPREAD = 1.15  # scores and error variances hardly move within this ratio, so a stored state serves


@kernel
def drowned(shift: float, strongest: float, x: Reals) -> bool:
    """Whether W is better taken as C / shift than as I − shift·(C + shift·I)⁻¹, which then cancels."""
    return shift > (1e7 if is_double(x) else 1e3) * strongest


class Structure(Table):
    """Applies the Wiener filter W = C_k (C_k + shift·I)⁻¹, which needs no C⁻¹.

    `factor` does the work that depends on the shift alone and leaves it in a *state*. States
    for the receiver's own noise level are stored; any other is factored on demand.
    """

    n_antennas: int
    n_components: int
    state_size: int
    n_stored: int
    stored_shifts: Doubles
    stored_states: Reals  # (n_stored, n_components, state_size)
    stored_determinants: Doubles
    powers: Doubles  # tr C_k / N
    state: Scratch
    filtered: Scratch

    @virtual
    def factor(self, slot: Slot, k: int, shift: float, state: Reals) -> float:
        """Fill `state` and return log det(I + C_k / shift)."""
        raise NotImplementedError

    @virtual
    def shrink(self, slot: Slot, k: int, shift: float, state: Reals, x: Reals, y: Reals) -> None:
        """y ← W x: the paper's M-step. x and y are distinct."""
        raise NotImplementedError

    @virtual
    def diagonal(self, slot: Slot, k: int, shift: float, state: Reals, out: Reals) -> None:
        """out ← diag W."""
        raise NotImplementedError

    @virtual
    def freedom(self, slot: Slot, k: int, shift: float, state: Reals) -> float:
        """tr W: how many directions of the component stand above the noise."""
        gains, trace = slot[self.filtered], 1e-30
        self.diagonal(slot, k, shift, state, gains)
        for n in range(self.n_antennas):
            trace += gains[n]
        return trace

    @virtual
    def freedom_at(self, slot: Slot, k: int, shift: float) -> float:
        """The same with no state."""
        return self.freedom(slot, k, shift, self.prepare(slot, k, shift)[0])

    @virtual
    def power(self, slot: Slot, k: int) -> float:
        """tr C_k / N."""
        return self.powers[k]

    @virtual
    def scored(self, slot: Slot, z: Reals) -> Reals:
        """z as `score` takes it, for any number of components. It lasts until the next `shrink`."""
        return z

    @virtual
    def score(self, slot: Slot, k: int, shift: float, z: Reals) -> float:
        """The log-likelihood ratio of z: covariance C_k + shift·I against shift·I."""
        size, filtered = 2 * padded(self.n_antennas), slot[self.filtered]
        state, determinant = self.prepare(slot, k, shift)
        self.shrink(slot, k, shift, state, z, filtered)
        slot.m_flops += flops.dot(size)
        return dot(z, filtered, size) / shift - determinant

    def nearby(self, shift: float, ratio: float) -> float:
        """The closest stored shift within `ratio` of this one, or else this one."""
        best = shift
        for i in range(self.n_stored):
            distance = max(shift / self.stored_shifts[i], self.stored_shifts[i] / shift)
            if distance <= ratio:
                best, ratio = self.stored_shifts[i], distance
        return best

    def prepare(self, slot: Slot, k: int, shift: float) -> tuple[Reals, float]:
        """The state and log-determinant for a shift. The state lasts until the next call."""
        for i in range(self.n_stored):
            if self.stored_shifts[i] == shift:
                entry = i * self.n_components + k
                return self.stored_states[entry * self.state_size :], self.stored_determinants[entry]
        state = slot[self.state]
        return state, self.factor(slot, k, shift, state)
