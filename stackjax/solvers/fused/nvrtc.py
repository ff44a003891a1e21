"""Compiling the kernel for a GPU by NVRTC, which comes with JAX's CUDA extra and needs no host compiler."""

import contextlib
import ctypes
import functools
import importlib.util
from pathlib import Path

import jax
import numpy as np
from jax.typing import DTypeLike

from stackjax._source import KERNEL_SOURCES

ANY_LEADERS = 0  # a kernel that reads their number when it runs
_FEW_LEADERS = 4  # `kFewLeaders` in call.h

_WITHOUT_A_CARD = "sm_80"  # for a program that is only lowered
_CUDA_VERSIONS = (13, 12)  # in the order in which JAX looks for its plugin
_C_TYPES = {"float32": "float", "float64": "double"}


@functools.cache
def find_nvrtc() -> ctypes.CDLL | None:
    """Load NVRTC from NVIDIA's wheels, or else from the system.

    It must be of the same CUDA as JAX's plugin, since a newer one makes code that the driver cannot load.
    """
    of_plugins = [each for each in _CUDA_VERSIONS if importlib.util.find_spec(f"jax_cuda{each}_plugin")]
    wheels = importlib.util.find_spec("nvidia")
    folders = wheels.submodule_search_locations or [] if wheels else []
    for version in of_plugins[:1] or _CUDA_VERSIONS:
        name = f"libnvrtc.so.{version}"
        in_wheels = sorted(path for folder in folders for path in Path(folder).glob(f"*/lib/{name}"))
        for path in (*in_wheels, Path(name)):
            with contextlib.suppress(OSError):
                if path.is_absolute():  # NVRTC opens its other half by name alone
                    for builtins in path.parent.glob("libnvrtc-builtins.so.*"):
                        ctypes.CDLL(str(builtins))
                return ctypes.CDLL(str(path))
    return None


def card_architecture() -> str:
    capability = getattr(jax.local_devices()[0], "compute_capability", None)
    return f"sm_{capability.replace('.', '')}" if capability else _WITHOUT_A_CARD


def compiled_leaders(leaders: int) -> int:
    """Many leaders share one kernel. Their own would save a tenth of the instructions, and can spill."""
    return leaders if leaders <= _FEW_LEADERS else ANY_LEADERS


@functools.cache
def compile_for_gpu(
    entry: str, dtype: DTypeLike, leaders: int, architecture: str, extras: bool = False
) -> bytes:
    """Machine code for an architecture like "sm_80", which any driver can load; or PTX for "compute_80"."""
    nvrtc = find_nvrtc()
    if nvrtc is None:
        raise RuntimeError("the fused kernel needs NVRTC on a GPU; install the extra cuda12 or cuda13")
    options = [
        "--std=c++17",
        "--device-as-default-execution-space",
        f"--gpu-architecture={architecture}",
        f"--include-path={KERNEL_SOURCES}",
        f"-D{entry.upper()}",
        f"-DREAL={_C_TYPES[np.dtype(dtype).name]}",
        f"-DLEADERS={leaders}",
        f"-DEXTRAS={int(extras)}",
    ]
    program = ctypes.c_void_p()

    def read(part: str) -> bytes:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{part}Size")(program, ctypes.byref(size))
        contents = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{part}")(program, contents)
        return contents.raw

    source = (KERNEL_SOURCES / "gpu.cu").read_bytes()
    if code := nvrtc.nvrtcCreateProgram(ctypes.byref(program), source, b"gpu.cu", 0, None, None):
        raise RuntimeError(f"NVRTC could not begin, and gave error {code}")
    try:
        encoded = (ctypes.c_char_p * len(options))(*(option.encode() for option in options))
        if nvrtc.nvrtcCompileProgram(program, len(options), encoded):
            log = read("ProgramLog").rstrip(b"\0").decode(errors="replace")
            raise RuntimeError(f"NVRTC could not compile the fused kernel:\n{log}")
        return read("CUBIN") if architecture.startswith("sm_") else read("PTX").rstrip(b"\0")
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
