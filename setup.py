"""Builds the fused kernel, if there is a C++ compiler. Everything else is in pyproject.toml."""

import importlib.util
import runpy
import subprocess
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

FUSED = Path("stackjax/solvers/fused")


class BuildKernel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        build = runpy.run_path(str(FUSED / "build.py"))
        digest = runpy.run_path("stackjax/_source.py")["kernel_digest"]()
        library = Path(self.get_ext_fullpath(extension.name))
        in_place = FUSED / library.name
        library.parent.mkdir(parents=True, exist_ok=True)
        # A checkout's second environment needs no second build.
        if self.editable_mode and in_place.exists() and digest.encode() in in_place.read_bytes():
            library.write_bytes(in_place.read_bytes())
            return
        library.unlink(missing_ok=True)
        jaxlib = importlib.util.find_spec("jaxlib")
        if jaxlib is None or jaxlib.origin is None:
            raise CompileError("the fused kernel needs the headers of jaxlib")
        try:
            build["compile_library"](library, Path(jaxlib.origin).with_name("include"), digest)
        except (OSError, subprocess.CalledProcessError) as error:
            raise CompileError(str(error)) from error


# The library uses nothing of Python's, so one build serves every version.
kernel = Extension("stackjax.solvers.fused._kernel", sources=[], optional=True, py_limited_api=True)
setup(
    ext_modules=[kernel],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
