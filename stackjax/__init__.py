"""A differentiable JAX solver for steering opinion on social networks.

The public names are those in `__init__.pyi`. Each loads on first use, so that `stackjax --help` does
not wait for JAX.
"""

import lazy_loader

from stackjax.migrations.old_modules import forward_old_modules

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
forward_old_modules()
