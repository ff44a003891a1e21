"""Importing `jax.extend` before any function of the user's is traced.

On JAX 0.12, that import adds to the context by which `jit` knows a trace. Our modules load on first use,
which may be during a trace, and the traced function would then compile again on its second call.
"""

import importlib
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

_EXTENSION = "jax.extend.core"


def preload_jax_extension() -> None:
    """Import it now if JAX is loaded, and else together with JAX, for which `--help` must not wait."""
    if "jax" in sys.modules:
        importlib.import_module(_EXTENSION)
    else:
        sys.meta_path.insert(0, _AfterJax())


class _AfterJax:
    """A finder that loads JAX as usual, then the extension, and then removes itself."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "jax":
            return None
        spec: Any = importlib.machinery.PathFinder.find_spec(name)
        if spec is None:
            return None
        load_jax = spec.loader.exec_module

        def load_both(module: ModuleType) -> None:
            if self in sys.meta_path:
                sys.meta_path.remove(self)
            load_jax(module)
            importlib.import_module(_EXTENSION)

        spec.loader.exec_module = load_both
        return spec
