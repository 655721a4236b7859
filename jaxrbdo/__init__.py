"""Reliability analysis and reliability-based design optimization on JAX.

Importing jaxrbdo turns on JAX's float64: in float32, Phi(5.5) is already 1.
"""

import jax as _jax
import lazy_loader as _lazy_loader

from . import former_modules as _former_modules
from .numerics.programs import cache_keys as _cache_keys  # noqa: F401

_former_modules.install()
_jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

# The public names are those of __init__.pyi. Each is imported on first use.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
