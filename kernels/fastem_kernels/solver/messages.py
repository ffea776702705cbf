"""What the parts of the solver tell each other about each row."""

from fastem_kernels.runtime.table import DoubleScratch, Table

SLOPE, INFORMATION, SHOWN, LENGTH = range(4)  # SHOWN is the share of the slope that is not due to assumed noise


class Messages(Table):
    """All are in the units of V, the channel without its common gain."""

    variances: DoubleScratch  # v, from the denoiser: the white prior that would leave the row as uncertain
    noises: DoubleScratch  # e, from the linear part: the white noise through which the samples see the row
    errors: DoubleScratch  # the posterior variance, as the mean over antennas
    freedoms: DoubleScratch  # tr W: the directions that the samples determine
    gain: DoubleScratch  # the cavities' SLOPE and INFORMATION in the log-gain, at this LENGTH ‖h‖²; see SHOWN
