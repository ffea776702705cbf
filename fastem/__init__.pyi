from .calibration.receiver import calibrate as calibrate
from .common.checks import MemoryLimitError as MemoryLimitError
from .engine.calls.native import NativeEstimator as NativeEstimator
from .engine.calls.native import get_include as get_include
from .engine.cost.stages import Cost as Cost
from .engine.cost.stages import predict_cost as predict_cost
from .estimator import Estimator as Estimator
from .estimator import Result as Result
from .experiments.results import SweepResult as SweepResult
from .experiments.sweep import Curve as Curve
from .experiments.sweep import sweep as sweep
from .files.channels import load_channels as load_channels
from .files.observations import load_observations as load_observations
from .files.writing import save_arrays as save_arrays
from .fitting.mixture import fit_gmm as fit_gmm
from .fitting.mixture import fit_mfa as fit_mfa
from .fitting.quantized import fit_gmm_quantized as fit_gmm_quantized
from .fitting.vae import fit_vae as fit_vae
from .model.metrics import nmse_db as nmse_db
from .model.quantizer import Quantizer as Quantizer
from .model.receiver import Receiver as Receiver
from .model.receiver import pack_bits as pack_bits
from .model.receiver import spiral_pilots as spiral_pilots
from .model.receiver_file import load_receiver as load_receiver
from .model.scm import Simulation as Simulation
from .model.scm import simulate_scm as simulate_scm
from .priors.base import Prior as Prior
from .priors.genie import GeniePrior as GeniePrior
from .priors.loading import load_prior as load_prior
from .priors.mixture import FitReport as FitReport
from .priors.mixture import GaussianMixture as GaussianMixture
from .priors.vae import VaePrior as VaePrior

__version__: str
__all__: list[str]
