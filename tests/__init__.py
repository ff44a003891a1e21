from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parent.parent

# XLA's flags for code that compiles soonest. JAX's releases after 0.10 have only the new generator.
QUICK_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
QUICK_FLAGS += " --xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10.")
