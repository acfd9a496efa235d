"""SDK for Moscow Exchange's derivatives market (SPECTRA) over CGate."""

import lazy_loader

from plaza2 import at_exit as _at_exit  # noqa: F401

# The names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
