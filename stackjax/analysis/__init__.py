"""Questions asked of a game: losses, measures, sensitivity, tuning, interventions and recruiting."""

import lazy_loader

# `stackjax.losses` and `stackjax.measures` look them up here.
__getattr__ = lazy_loader.attach(__name__, submodules=["losses", "measures"])[0]
