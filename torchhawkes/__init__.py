"""Bayesian spatiotemporal Hawkes processes for coarsely located events.

`__init__.pyi` lists the public API. Each name is imported on first use, so `import torchhawkes` is instant.
"""

import lazy_loader

import torchhawkes_kernels  # noqa: F401  (it must hear of any fork)

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
