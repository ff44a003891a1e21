"""The child of `measure.in_process`: pins itself before NumPy and JAX count the cores."""

import importlib
import json
import os
import sys

module, function, arguments, cores = json.loads(sys.argv[1])
if cores and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
if cores:
    os.environ["JAX_NUM_CPU_DEVICES"] = str(cores)
print(json.dumps(getattr(importlib.import_module(module), function)(*arguments)))
