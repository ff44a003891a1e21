"""Which NVRTC compiles the kernel, when several are installed."""

import subprocess
import sys

import pytest

SCRIPT = """
import ctypes, sys
from stackjax.solvers.fused.nvrtc import find_nvrtc
sys.path.insert(0, sys.argv[1])
ctypes.CDLL = str
print(find_nvrtc())
"""


@pytest.mark.cpu
@pytest.mark.parametrize(("plugins", "expected"), [([12], 12), ([12, 13], 13), ([], 13)])
def test_nvrtc_is_of_the_same_cuda_as_jaxs_plugin(tmp_path, plugins, expected):
    files = ["nvidia/cuda_nvrtc/lib/libnvrtc.so.12", "nvidia/cu13/lib/libnvrtc.so.13"]
    for name in files + [f"jax_cuda{version}_plugin/__init__.py" for version in plugins]:
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    chosen = subprocess.check_output([sys.executable, "-c", SCRIPT, tmp_path], text=True, timeout=120)
    assert chosen.strip().endswith(f"libnvrtc.so.{expected}")
