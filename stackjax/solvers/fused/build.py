"""Compiling the kernel's library. `setup.py` runs this file by its path, so it imports nothing of ours."""

import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).with_name("kernel")
# Fused multiply-adds are written out, so that a game has the same bits alone as in a vector's lane.
FLAGS = ("-std=c++17", "-O2", "-ffp-contract=off", "-fno-math-errno", "-pthread", "-Wall", "-Wextra")
# So that a loop over one game's followers becomes vector code. None of these changes a result.
_VECTORISE = ("-O3", "-fno-trapping-math")
_AVX2 = ("-mavx2", "-mfma")
_AVX512 = (*_AVX2, "-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw")


def compiler() -> list[str]:
    return shlex.split(os.environ.get("CXX") or "c++")


def compile_library(library: Path, xla_headers: Path, digest: str) -> None:
    """Compile the library, with code for each instruction set, since a wheel cannot know its machine."""
    targets: dict[str, Sequence[str]] = {"portable": ()}
    entry_flags = ["-isystem", str(xla_headers), f'-DSTACKJAX_DIGEST="{digest}"']
    if platform.machine().lower() in ("x86_64", "amd64"):
        targets |= {"avx2": _AVX2, "avx512": _AVX512}
        entry_flags.append("-DSTACKJAX_X86")
    # The linker keeps the first copy of a function that several objects have, so the portable ones go first.
    objects = {"ffi": ["ffi.cc", *entry_flags]}
    objects |= {
        name: ["cpu_teams.cc", f"-DTARGET={name}", *_VECTORISE, *flags] for name, flags in targets.items()
    }
    command = [
        *compiler(),
        *FLAGS,
        "-fPIC",
        "-fvisibility=hidden",
        *shlex.split(os.environ.get("CXXFLAGS", "")),
    ]

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as threads:

        def compile_object(name: str) -> str:
            source, *flags = objects[name]
            path = str(Path(folder, f"{name}.o"))
            subprocess.run([*command, *flags, "-c", str(SOURCES / source), "-o", path], check=True)
            return path

        paths = list(threads.map(compile_object, objects))
        # A process that has the old library mapped keeps it.
        library.parent.mkdir(parents=True, exist_ok=True)
        library.unlink(missing_ok=True)
        subprocess.run([*command, "-shared", *paths, "-ldl", "-o", str(library)], check=True)
