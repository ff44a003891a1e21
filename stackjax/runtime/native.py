"""Loading the fused kernel's compiled library, and telling XLA of its handlers."""

import contextlib
import ctypes
import functools
import importlib.util
import os
from collections.abc import Iterator, Sequence

import jax

from stackjax._source import kernel_digest
from stackjax.numerics.inputs import one_of
from stackjax.runtime.host import kernel_threads

INSTRUCTION_SETS = ("portable", "avx2", "avx512")  # as `cpu_threads.h` numbers them
ENTRIES = ("search", "pull_back")
_REINSTALL = "install a C++17 compiler if there is none, and then install stackjax again"


def target(entry: str, platform: str) -> str:
    """What XLA calls this entry."""
    return f"stackjax_{entry}_on_{platform}"


def why_unavailable() -> str | None:
    """Why the kernel cannot be called, or None if it can."""
    if _setting() == "off":
        return "the environment variable STACKJAX_KERNEL is off"
    if isinstance(reason := _load(), str):
        return reason
    instruction_set()  # which follows the setting
    return None


def instruction_set() -> str:
    """Tell the loaded library which instructions and how many threads it may use, and return the former."""
    widest = _setting() if _setting() in INSTRUCTION_SETS else INSTRUCTION_SETS[-1]
    return INSTRUCTION_SETS[_library().configure(kernel_threads(), INSTRUCTION_SETS.index(widest))]


@contextlib.contextmanager
def interrupting() -> Iterator[None]:
    """Meanwhile, every call of the kernel on a CPU ends with an error at its next sweep."""
    with contextlib.ExitStack() as stack:
        if isinstance(library := _load(), ctypes.CDLL):
            stack.callback(library.set_interrupting, False)
            library.set_interrupting(True)
        yield


def warp_bytes(entry: str, buffers: Sequence[tuple[int, int, int]]) -> int:
    """The size of a GPU warp's arrays, for operands and results of these rows, lengths and item sizes."""
    shapes = (ctypes.c_longlong * (3 * len(buffers)))(*(size for shape in buffers for size in shape))
    return _library().warp_bytes(entry == "search", shapes, len(buffers))


def _library() -> ctypes.CDLL:
    library = _load()
    assert isinstance(library, ctypes.CDLL)
    return library


def _setting() -> str:
    setting = os.environ.get("STACKJAX_KERNEL") or "on"
    one_of("STACKJAX_KERNEL", setting, ("on", "off", *INSTRUCTION_SETS))
    return setting


@functools.cache
def _load() -> ctypes.CDLL | str:
    """The library, or why there is none."""
    found = importlib.util.find_spec("stackjax.solvers.fused._kernel")
    if found is None or found.origin is None:
        return f"it was not built when stackjax was installed; {_REINSTALL}"
    try:
        library = ctypes.CDLL(found.origin)
    except OSError as error:
        return f"its library cannot be loaded ({error}); {_REINSTALL}"
    library.source_digest.restype = ctypes.c_char_p
    if library.source_digest().decode() != kernel_digest():
        return "its C++ source has changed since it was built; install stackjax again"
    library.warp_bytes.restype = ctypes.c_longlong
    try:
        _register(library)
    except (RuntimeError, ValueError) as error:
        return f"this version of JAX refuses it ({error}); install a newer stackjax"
    return library


def _register(library: ctypes.CDLL) -> None:
    jax.devices()  # before its backends have started, JAX would only queue a handler, and fail later
    for entry in ENTRIES:
        for platform, xla_name in (("cpu", "cpu"), ("cuda", "CUDA")):
            handler = jax.ffi.pycapsule(getattr(library, f"{entry}_on_{platform}"))
            jax.ffi.register_ffi_target(target(entry, platform), handler, platform=xla_name)
