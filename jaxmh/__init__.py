"""Diffusion whose speed varies from place to place, with its equilibrium kept exact."""

import lazy_loader

__version__ = "0.3.0"

# The public names are listed in `__init__.pyi`. Each is imported when it is first used, so that the
# command can show its help, and answer Ctrl-C, before JAX has loaded.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)

# `from jaxmh import *` must not replace Python's own `io`, or a script's `plot`.
__all__ = [name for name in _names if name not in ("io", "plot")]  # pyright: ignore[reportUnsupportedDunderAll]
