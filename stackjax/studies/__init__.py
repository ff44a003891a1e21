"""Questions asked of many solves: sensitivity, tuning and Monte-Carlo studies."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, submodules=["losses"])[0]  # `stackjax.losses` looks it up here
