import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import stackjax as sj
from stackjax.analysis.outcomes import OUTCOMES
from stackjax.cli import arguments, flags
from stackjax.files.graphs.sources import FORMATS
from stackjax.model.random_games import NETWORKS

# Each room may import only from lower ones, and from itself.
ROOMS = {
    "numerics": 0,
    "runtime": 1,
    "model": 2,
    "solvers.replies": 3,
    "solvers.search": 4,
    "solvers.derivatives": 5,
    "solvers.worlds": 5.5,
    "solvers": 6,
    "files": 6,
    "analysis": 7,
    "studies": 8,
    "plots": 9,
    "cli": 10,
}


def room_of(parts):
    return next((room for room in (".".join(parts[:2]), parts[0]) if room in ROOMS), None)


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
            here, there = room_of(parts), room_of(other)
            assert here == there or ROOMS.get(there, -1) < ROOMS[here], (path, other)
        imports[parts] = used
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) >= len(imports) > 50


def test_help_does_not_import_jax():
    script = """
import contextlib, sys
from stackjax.cli import main
for command in ["", *"solve study tune fit sensitivity inspect settle intervene recruit check".split()]:
    with contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
print({"jax", "numpy"} & set(sys.modules))
"""
    out = python(script)
    assert out.count("usage:") == 11 and out.endswith("set()\n")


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


def test_one_place_knows_the_machine_and_one_knows_jaxs_insides():
    root = Path(sj.__file__).parent

    def files_with(pattern):
        return [
            path.name for path in root.rglob("*.py") if re.search(pattern, path.read_text(encoding="utf-8"))
        ]

    assert files_with(r"default_backend\(") == ["strategy.py"]
    assert files_with(r"import jax\._src|from jax\._src") == ["cluster.py"]
    assert files_with(r"\.(axis_)?primitive_batchers|_DO_NOT_USE") == []
