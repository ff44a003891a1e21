import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import stackjax as sj
from stackjax.analysis.outcomes import OUTCOMES
from stackjax.cli import arguments, flags
from stackjax.files.graphs.sources import FORMATS
from stackjax.migrations.old_modules import DISCARDED, MOVED
from stackjax.model.random_games import NETWORKS

# Each layer may import only from lower ones, and from itself.
LAYERS = {
    "migrations": -1,
    "numerics": 0,
    "runtime": 1,
    "model": 2,
    "solvers": 3,
    "files": 3,
    "simulation": 4,
    "analysis": 5,
    "studies": 6,
    "plots": 7,
    "cli": 8,
}


def python(script):
    return subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120, check=True
    ).stdout


def test_imports_point_down_and_form_no_circle():
    root = Path(sj.__file__).parent
    imports = {}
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
for command in ["", *"solve study tune fit sensitivity inspect settle intervene recruit score check".split()]:
    with contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
print({"jax", "numpy"} & set(sys.modules))
"""
    out = python(script)
    assert out.count("usage:") == 12
    assert out.endswith("set()\n")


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
    assert tuple(OUTCOMES) == arguments.OUTCOMES
    assert FORMATS == flags.FORMATS


def test_the_help_names_every_family_of_networks(capsys):
    with pytest.raises(SystemExit):
        arguments.parse(["study", "--help"])
    entry = re.search(r"^ +--network (.*?)^ +--", capsys.readouterr().out, re.MULTILINE | re.DOTALL)[1]
    assert set(NETWORKS) <= set(re.findall(r"\w+", entry))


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
    assert files_with(r"import jax\._src|from jax\._src") == ["distributed.py"]
    assert files_with(r"\.(axis_)?primitive_batchers|_DO_NOT_USE") == []


def test_no_old_module_hides_a_present_one():
    root = Path(sj.__file__).parent
    old_paths = [root / name.replace(".", "/") for name in (*MOVED, *DISCARDED)]
    assert [
        path for path in old_paths if path.with_suffix(".py").exists() or (path / "__init__.py").exists()
    ] == []
