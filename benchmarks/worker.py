"""The child of `measure.worker`: pins itself before NumPy and JAX count the cores."""

import contextlib
import importlib
import json
import os
import sys

cores, devices, source = json.loads(sys.argv[1])
if cores and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
if devices:
    os.environ["JAX_NUM_CPU_DEVICES"] = str(devices)
if source:
    sys.path.insert(0, source)
for line in sys.stdin:
    module, function, arguments = json.loads(line)
    with contextlib.redirect_stdout(sys.stderr):
        answer = getattr(importlib.import_module(module), function)(*arguments)
    print(json.dumps(answer), flush=True)
