"""A user's `jit` compiles once, although our modules load while it traces."""

import subprocess
import sys

import pytest

import stackjax as sj
from tests import ROOT
from tests.project.test_docstrings_and_printouts import RESULTS

pytestmark = pytest.mark.every_jax
# These run on the host, or are no functions.
UNTRACEABLE = {
    *("Case", "ConvergenceWarning", "Grid", "LogUniform", "Path", "Plan", "Solution", "Status", "Study"),
    *("Uniform", "enable_cache", "fit", "from_seeds", "intervene", "load_run", "load_study"),
    *("plots", "read_graph", "recruit", "save_run", "score", "sensitivity", "tasks", "train", "tune"),
}


def traces_in_new_processes(import_order, *names):
    command = [sys.executable, "-m", "tests.runtime.first_use", import_order, *names]
    lines = subprocess.check_output(command, cwd=ROOT, text=True, timeout=600).splitlines()
    return dict(line.split(": ", 1) for line in lines)


@pytest.mark.parametrize("import_order", ["jax stackjax", "stackjax jax"])
@pytest.mark.slow
def test_no_late_import_makes_a_function_trace_again(import_order):
    assert traces_in_new_processes(import_order, "everything else") == {"everything else": "1"}


@pytest.mark.slow
def test_each_traceable_function_is_traced_once_in_a_new_process():
    traces = traces_in_new_processes("stackjax jax")
    assert {*sj.__all__, "everything else"} - UNTRACEABLE - RESULTS <= traces.keys()
    assert set(traces.values()) == {"1"}
