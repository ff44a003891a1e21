"""Run the suite on whatever backend JAX finds, and write its table, JSON and plots."""

import argparse
import importlib.metadata
import json
import os
import platform
import shutil
import time
from functools import partial
from pathlib import Path
from unittest import mock

import psutil
from matplotlib.axes import Axes

import stackjax
from benchmarks import (
    analysis,
    any_networks,
    baselines,
    batches,
    convergence,
    first_answers,
    fitting,
    gpu,
    kernel,
    limit,
    memory,
    peers,
    policies,
    reading,
    scaling,
    solvers,
    startup,
    studies,
)
from benchmarks.device import measure_device
from benchmarks.hardware import devices
from benchmarks.manual import write_tables
from benchmarks.measure import ROOT, Row, in_process
from benchmarks.releases import ALONE
from stackjax.plots.style import BLUE, axes, save
from stackjax.runtime import native

# Each section's function, and the cores that it may use on a CPU.
SECTIONS = {
    "first_answers": (first_answers.first_answers, None),
    "waiting": (first_answers.waiting, None),
    "routes": (solvers.routes, 1),
    "batches": (batches.batches, None),
    "singles": (batches.singles, None),
    "fixed_openness": (batches.fixed_openness, 1),
    "peers": (peers.peers, 1),
    "spread": (batches.spread, 1),
    "networks": (batches.networks, None),
    "limit": (limit.limit, 1),
    "kernel": (kernel.kernel, None),
    "gpu": (gpu.gpu, None),
    "gpu_kernel": (kernel.gpu_kernel, None),
    "steady": (analysis.steady, 1),
    "interventions": (analysis.interventions, 1),
    "large_intervention": (analysis.large_intervention, None),
    "recruiting": (analysis.recruiting, 1),
    "gradients": (solvers.gradients, 1),
    "simulation": (solvers.simulation, 1),
    "scaling": (scaling.scaling, 1),
    "convergence": (convergence.convergence, None),
    "memory": (memory.memory, None),
    "studies": (studies.studies, None),
    "policies": (policies.policies, 1),
    "scoring": (baselines.scoring, None),
    "baselines": (baselines.baselines, None),
    "any_networks": (any_networks.any_networks, None),
    "fitting": (fitting.fitting, None),
    "reading": (reading.reading, 1),
    "startup": (startup.startup, None),
}


# These run a second time with the kernel off. The others do not use it, or are about it alone.
_ALSO_IN_JAX = {
    *("first_answers", "waiting", "startup", "routes", "batches", "singles", "fixed_openness", "limit"),
    *("recruiting", "gradients", "memory", "studies", "policies", "any_networks"),
}


def measure(name: str, quick: bool, on_cpu: bool) -> list[Row]:
    function, cores = SECTIONS[name]
    rows = in_process(function, quick, cores=cores if on_cpu else None)
    if quick or not on_cpu or name not in _ALSO_IN_JAX or in_process(native.why_unavailable):
        return rows
    with mock.patch.dict(os.environ, STACKJAX_KERNEL="off"):
        without = in_process(function, quick, cores=cores)
    # The targets and the plots are the default's.
    dropped = ("target", "met", "axis")
    return rows + [
        {key: value for key, value in row.items() if key not in dropped} | {"without_kernel": True}
        for row in without
    ]


def line(row: Row) -> str:
    name = ": ".join(
        filter(None, (row["name"], row.get("column"), row.get("without_kernel") and "no kernel"))
    )
    text = f"  {name:<72}{row['value']:>10.4g} {row['unit']}"
    if "compile_s" in row:
        text += f"   (compiling: {row['compile_s']:.1f} s)"
    return text + (
        f"   target {row['target']}: {'met' if row['met'] else 'MISSED'}" if "target" in row else ""
    )


def draw(rows: list[Row], ax: Axes) -> None:
    places = [row["at"] for row in rows]
    times = [row["value"] for row in rows]
    if isinstance(places[0], str):
        axes(ax, rows[0]["axis"], "ms a game").plot(times, places, "o", color=BLUE)
        ax.set(xscale="log", ymargin=0.3)
    else:
        axes(ax, "", rows[0]["axis"], "ms a game").loglog(places, times, "o-", color=BLUE)
        ax.set_xticks(places, [f"{place:,}" for place in places])
        ax.set_xticks([], minor=True)


def main() -> None:
    started = time.monotonic()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all); or device, alone"
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes: finds errors, and measures nothing")
    parser.add_argument(
        "--out", type=Path, default=Path("results/benchmarks"), help="where the JSON and plots go"
    )
    parser.add_argument("--write-docs", action="store_true", help="put the figures in the manual")
    args = parser.parse_args()
    if args.write_docs and args.quick:
        parser.error("--quick measures nothing, so it cannot go with --write-docs")
    if "device" in args.sections and len(args.sections) > 1:
        parser.error("device has a time limit of its own, so run it alone")
    if unknown := set(args.sections) - {*SECTIONS, "device"}:
        parser.error(f"there is no section {', '.join(sorted(unknown))}")
    if args.quick:
        os.environ[ALONE] = "1"
    args.out.mkdir(parents=True, exist_ok=True)
    machine = in_process(devices) | {
        "cores": os.cpu_count(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
    }
    versions = {"stackjax": stackjax.__version__} | {  # which need not be installed
        name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "pandas")
    }
    record = {
        "quick": args.quick,
        "machine": machine,
        "versions": versions | {"python": platform.python_version()},
    }
    print(json.dumps(record))
    page = ROOT / "docs/performance.md"
    if "device" in args.sections:
        right = measure_device(record, args.out, page if args.write_docs else None, started)
        if args.write_docs:
            shutil.copy(page, args.out)  # a borrowed machine may hand back this folder alone
        raise SystemExit(0 if right else 1)
    results: dict[str, list[Row]] = {}
    for name in args.sections or SECTIONS:
        results[name] = measure(name, args.quick, machine["backend"] == "cpu")
        print(
            f"{name}: {'ran' if results[name] else 'skipped'}"
            if args.quick
            else "\n".join([name, *map(line, results[name])]),
            flush=True,
        )
        (args.out / "results.json").write_text(json.dumps(record | {"results": results}, indent=2))
    if args.write_docs:
        write_tables(page, results)
        write_tables(ROOT / "docs/tasks.md", results)

    panels: dict[str, list[Row]] = {}
    for row in (row for rows in results.values() for row in rows if "axis" in row):
        panels.setdefault(row["axis"], []).append(row)
    if panels:
        save(args.out / "times.png", *(partial(draw, rows) for rows in panels.values()), columns=2)


if __name__ == "__main__":
    main()
