"""Open a saved prior of any kind."""

from fastem.common import checks
from fastem.common.choices import MAX_BYTES
from fastem.priors.base import FORMAT, Prior
from fastem.priors.genie import GeniePrior
from fastem.priors.mixture import GaussianMixture
from fastem.priors.vae import VaePrior
from fastem.priors.wideband import WidebandPrior
from fastem.storage.atomic import PathLike

KINDS: dict[str, type[Prior]] = {cls.kind: cls for cls in (GaussianMixture, GeniePrior, VaePrior, WidebandPrior)}


def load_prior(path: PathLike, *, max_bytes: float = MAX_BYTES) -> Prior:
    """Read what `prior.save` wrote. A damaged or newer file raises ValueError; no pickle is loaded."""
    arrays = FORMAT.read(path, max_bytes)
    try:
        kind = KINDS[checks.one_of("kind", str(arrays["kind"]), KINDS)]
        shape = checks.array_shape(arrays["array_shape"].tolist(), int(arrays["array_shape"].prod()))
        return kind.from_arrays(shape, arrays)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: the array {error} is missing") from None
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
