import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import stackjax as sj
from stackjax.analysis.outcomes import OUTCOMES
from stackjax.cli import arguments, flags
from stackjax.files.graphs.sources import FORMATS
from stackjax.model.families import NETWORKS

LAYERS = {
    "model": 0,
    "numerics": 1,
    "solvers": 2,
    "files": 2,
    "analysis": 3,
    "studies": 4,
    "plots": 5,
    "cli": 6,
}


def python(script):
    return subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120, check=True
    ).stdout


def test_imports_point_down_and_form_no_circle():
    root, imports = Path(sj.__file__).parent, {}
    for path in root.glob("*/**/*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        used = {
            tuple(name.split(".")[1:])
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("stackjax.")
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
        for other in used:
            assert other[0] == parts[0] or LAYERS.get(other[0], -1) < LAYERS[parts[0]], (path, other)
        imports[parts] = used
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) >= len(imports) > 50


def test_help_does_not_import_jax():
    script = """
import contextlib, sys
from stackjax.cli import main
for command in ["", *"solve study tune sensitivity inspect settle intervene recruit".split()]:
    with contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
print({"jax", "numpy"} & set(sys.modules))
"""
    out = python(script)
    assert out.count("usage:") == 9 and out.endswith("set()\n")


def test_every_public_name_loads_and_changes_no_setting():
    script = """
import jax, matplotlib, sys
names = list(jax.config.values)
def settings():
    return [jax.config.values[name] for name in names], str(list(dict.items(matplotlib.rcParams)))
before = settings()
from stackjax import *
after = settings()
print(before == after, "jaxopt" in sys.modules)
"""
    assert python(script) == "True False\n"


def test_the_command_line_offers_what_the_library_has():
    assert (OUTCOMES, FORMATS) == (arguments.OUTCOMES, flags.FORMATS)
    assert [arguments.parse(["study", "--network", name]).network for name in NETWORKS] == list(NETWORKS)


def test_the_public_modules_load_before_any_other_name():
    script = "import stackjax as sj; print(sj.losses.effort.__name__, sj.plots.opinions.__name__)"
    assert python(script) == "effort opinions\n"
