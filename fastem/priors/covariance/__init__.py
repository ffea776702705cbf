"""The structures that a mixture's covariances can have. A new one is a new module here."""

from fastem.priors.covariance.base import Covariances
from fastem.priors.covariance.circulant import Circulant
from fastem.priors.covariance.factored import Factored
from fastem.priors.covariance.full import Full
from fastem.priors.covariance.toeplitz import Toeplitz

STRUCTURES: dict[str, type[Covariances]] = {cls.name: cls for cls in (Full, Toeplitz, Circulant, Factored)}
