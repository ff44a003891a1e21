"""Playing a game step by step: any policy, in any world."""

import lazy_loader

# `stackjax.policies` looks it up here.
__getattr__ = lazy_loader.attach(__name__, submodules=["policies"])[0]
