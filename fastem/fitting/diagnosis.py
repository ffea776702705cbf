"""Signs that channels do not suit the prior that is about to be fitted."""

import numpy as np

from fastem.checks import Array
from fastem.model.lags import Shape
from fastem.priors.covariance import STRUCTURES

SAMPLES = 20_000
STRONG_MEAN = 0.1  # of the power
MISFIT = 0.1  # of the covariance's squared norm


def diagnose(h: Array, structure: str, shape: Shape) -> list[str]:
    """Return warnings. What sampling noise explains is subtracted first."""
    rows = np.asarray(h[:: -(-len(h) // SAMPLES)], complex)
    rows = rows / max(np.sqrt(np.mean(abs(rows) ** 2)), 1e-300)
    findings, energies = [], np.sum(abs(rows) ** 2, axis=1)
    if (share := np.mean(abs(rows.mean(axis=0)) ** 2)) > STRONG_MEAN + 4 / len(rows):
        findings.append(
            f"the channels' mean holds {share:.0%} of their power; the prior has zero mean, "
            "so it treats that part's phase as unknown"
        )
    if structure in ("toeplitz", "circulant"):
        covariance = rows.T @ rows.conj() / len(rows)
        norm, noise = np.sum(abs(covariance) ** 2), np.mean(energies**2) / len(rows)
        misfit = (
            np.sum(abs(covariance - STRUCTURES[structure].project(covariance[None], shape).matrix(0)) ** 2) - 2 * noise
        ) / max(norm, 1e-300)
        if misfit > MISFIT:
            findings.append(
                f"{misfit:.0%} of the channels' covariance is not {structure}; "
                "check the antennas' order and --array-shape, or use --structure full"
            )
    return findings
