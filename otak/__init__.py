"""Active-learning reliability analysis for OpenTURNS."""

import lazy_loader

__version__ = "0.4.0"

# The names are in `__init__.pyi`. SciPy and numba take a second, and a worker never needs them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
