"""The shapes that the annotations state are those that the code has."""

import subprocess
import sys

import pytest

from tests import ROOT


def run_checked(what):
    """How many functions were checked, and their faults."""
    command = [sys.executable, "-B", "-m", "tests.project.shapes", what]
    count, *faults = subprocess.check_output(command, cwd=ROOT, text=True, timeout=600).splitlines()
    return int(count), faults


@pytest.mark.slow
def test_the_annotations_hold_on_every_route_and_strategy():
    count, faults = run_checked("everything")
    assert faults == []
    assert count > 500


def test_a_wrong_shape_is_noticed():
    _, faults = run_checked("wrong")
    assert any("solve_dense(rhs)" in fault for fault in faults)
