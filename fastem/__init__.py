"""Fast channel estimation from low-resolution ADCs, with learned Gaussian mixture priors.

The names in `__all__` are the public interface; submodules are private. Each name is imported
on first use, so that `import fastem` and `fastem --help` are instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "calibration.receiver": ["calibrate"],
    "checks": ["MemoryLimitError"],
    "engine.cost": ["Cost", "predict_cost"],
    "engine.native": ["NativeEstimator", "get_include"],
    "estimator": ["Estimator", "Result"],
    "experiments.results": ["SweepResult"],
    "experiments.sweep": ["Curve", "sweep"],
    "files.channels": ["load_channels"],
    "files.observations": ["load_observations"],
    "files.writing": ["save_arrays"],
    "fitting.mixture": ["fit_gmm", "fit_mfa"],
    "fitting.quantized": ["fit_gmm_quantized"],
    "fitting.vae": ["fit_vae"],
    "model.metrics": ["nmse_db"],
    "model.quantizer": ["Quantizer"],
    "model.receiver": ["Receiver", "pack_bits", "spiral_pilots"],
    "model.receiver_file": ["load_receiver"],
    "model.scm": ["Simulation", "simulate_scm"],
    "priors.base": ["Prior"],
    "priors.genie": ["GeniePrior"],
    "priors.loading": ["load_prior"],
    "priors.mixture": ["FitReport", "GaussianMixture"],
    "priors.vae": ["VaePrior"],
}

if TYPE_CHECKING:
    from fastem.calibration.receiver import calibrate
    from fastem.checks import MemoryLimitError
    from fastem.engine.cost import Cost, predict_cost
    from fastem.engine.native import NativeEstimator, get_include
    from fastem.estimator import Estimator, Result
    from fastem.experiments.results import SweepResult
    from fastem.experiments.sweep import Curve, sweep
    from fastem.files.channels import load_channels
    from fastem.files.observations import load_observations
    from fastem.files.writing import save_arrays
    from fastem.fitting.mixture import fit_gmm, fit_mfa
    from fastem.fitting.quantized import fit_gmm_quantized
    from fastem.fitting.vae import fit_vae
    from fastem.model.metrics import nmse_db
    from fastem.model.quantizer import Quantizer
    from fastem.model.receiver import Receiver, pack_bits, spiral_pilots
    from fastem.model.receiver_file import load_receiver
    from fastem.model.scm import Simulation, simulate_scm
    from fastem.priors.base import Prior
    from fastem.priors.genie import GeniePrior
    from fastem.priors.loading import load_prior
    from fastem.priors.mixture import FitReport, GaussianMixture
    from fastem.priors.vae import VaePrior

__all__ = [
    "Cost",
    "Curve",
    "Estimator",
    "FitReport",
    "GaussianMixture",
    "GeniePrior",
    "MemoryLimitError",
    "NativeEstimator",
    "Prior",
    "Quantizer",
    "Receiver",
    "Result",
    "Simulation",
    "SweepResult",
    "VaePrior",
    "calibrate",
    "fit_gmm",
    "fit_gmm_quantized",
    "fit_mfa",
    "fit_vae",
    "get_include",
    "load_channels",
    "load_observations",
    "load_prior",
    "load_receiver",
    "nmse_db",
    "pack_bits",
    "predict_cost",
    "save_arrays",
    "simulate_scm",
    "spiral_pilots",
    "sweep",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"fastem.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'fastem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
