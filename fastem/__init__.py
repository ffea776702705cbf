"""Fast channel estimation from low-resolution ADCs, with learned Gaussian mixture priors.

The names in `__init__.pyi` are the public interface; submodules are private. Each name is imported
on first use, so that `import fastem` and `fastem --help` are instant.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
