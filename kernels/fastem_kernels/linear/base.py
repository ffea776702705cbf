"""What the solver needs from the linear part."""

from fastem_kernels.runtime.memory import Doubles, Reals
from fastem_kernels.runtime.slot import Slot
from fastem_kernels.runtime.table import DoubleScratch, Table, virtual

BLIND = 1e6  # the largest e, over the power of signal and noise: flat sites would give infinity


class Messages(Table):
    """What the linear part and the denoiser tell each other of each row, in the units of the normalised channel."""

    variances: DoubleScratch  # v, from the denoiser: the white prior that would leave the row as uncertain
    noises: DoubleScratch  # e, from the linear part: the white noise through which the samples see the row
    errors: DoubleScratch  # the posterior variance, as the mean over antennas
    freedoms: DoubleScratch  # tr W: the directions that the samples determine


class Linear(Table):
    """The sites of all samples as one Gaussian in h, of the precision H = AᴴΛA and the slope Aᴴŝ.

    Row i is taken to have the white prior variance vᵢ, so Σ = (H + diag 1/v)⁻¹. With Σᵢᵢ as the mean over antennas,
    the samples are worth one look at that row through white noise eᵢ, where 1/eᵢ = 1/Σᵢᵢ − 1/vᵢ.
    """

    n_rows: int
    width: int
    n_steps: int  # the Newton steps that one pass is worth

    @virtual
    def start(self, slot: Slot, h: Reals, errors: Doubles) -> None:
        """Forget the sites, and take each row as h with this error variance."""
        raise NotImplementedError

    @virtual
    def update(self, slot: Slot, h: Reals, messages: Messages, gauged: int, out: Reals) -> None:
        """One pass over the samples: refit the sites, and write Aᴴŝ. Reads v, and writes all other messages.

        If `gauged`, the sites also gather their evidence of the gain.
        """
        raise NotImplementedError

    @virtual
    def mean(self, slot: Slot, h: Reals) -> int:
        """Write the posterior mean with C⁻¹h behind it, and return 1; or return 0 to leave that to Newton steps."""
        return 0

    @virtual
    def mix(self, slot: Slot, h: Reals, out: Reals) -> int:
        """Write the mean over components and its variance, and return 1; or return 0 if the denoiser's will do."""
        return 0

    def complete(self, slot: Slot, messages: Messages, count: int) -> None:
        """Write each row's error and freedom, from its v and e, for this many antennas."""
        for i in range(self.n_rows):
            slot[messages.noises][i] = min(slot[messages.noises][i], BLIND * (1 + slot.noise))
            share = slot[messages.variances][i] / (slot[messages.variances][i] + slot[messages.noises][i])
            slot[messages.errors][i], slot[messages.freedoms][i] = share * slot[messages.noises][i], share * count

    @virtual
    def gradient(self, slot: Slot, h: Reals, out: Reals) -> None:
        """out ← Aᴴŝ, after h has moved."""
        raise NotImplementedError

    @virtual
    def separate(self, slot: Slot, x: Reals, y: Reals) -> None:
        """y ← diag(1/Σᵢᵢ) Σ x. Each row of a gradient x then stands alone."""
        raise NotImplementedError

    @virtual
    def curvatures(self, slot: Slot, p: Reals, h: Reals, d: Reals, out: Doubles) -> None:
        """out ← the products xᵀH y of the direction p, of h and of the last step d: pp, ph, pd, hh, hd and dd."""
        raise NotImplementedError

    @virtual
    def advance(self, slot: Slot, a: float, b: float, c: float) -> None:
        """Follow the step d ← a p + b h + c d."""

    @virtual
    def jump(self, slot: Slot, h: Reals) -> None:
        """Follow h to a new place, with no last step."""
