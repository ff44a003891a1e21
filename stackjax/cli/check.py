"""`stackjax check`: known answers and timings on the default device, for whoever first runs a new one."""

import importlib.metadata
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import stackjax
from stackjax.analysis.sensitivity import sensitivity
from stackjax.cli.console import notice, print_line, report
from stackjax.model.batching import vary
from stackjax.model.game import Game
from stackjax.model.network import Network
from stackjax.model.random_games import RandomGames, paper_game
from stackjax.model.sources import draw_batch
from stackjax.numerics.inputs import whole_number
from stackjax.runtime import native
from stackjax.runtime.host import kernel_threads
from stackjax.runtime.strategy import choose_strategy, default_platform
from stackjax.solvers.fused.support import why_cannot_run
from stackjax.solvers.options import choose_config
from stackjax.solvers.solve import solve
from stackjax.solvers.solve_batch import solve_batch
from stackjax.studies.study import Study

_STRATEGIES = ("fused", "jax")
# For the five-agent game of docs/gradients.md, from SciPy's bounded least squares: the first move, the first
# cost-to-go and the leader cost; and that cost's derivatives in Q, R and epsilon.
KNOWN = {
    "collective": (0.131300773, 0, 0.830039568, 0.719326356),
    "individual": (-0.059935927, 0.010453524, 0.564698577, 0.570679753),
    "gradient": (0.7186077, 0.0014374, -0.0260243),
}
_ALLOWED = {"float32": 2e-4, "float64": 1e-7}  # the second is the precision of the known derivatives
_COPIES = 12  # of the game in a batch: enough that it goes on lanes
_RING = 1200  # followers: JAX treats a closed-over array of this size unlike a small one
_AGREEING = 0.9  # of the timed games, at least: the others may be at another equilibrium
_SWEEP = "a sweep on one network"
_NETWORKS = "different networks"
_LEAST_SECONDS_FOR_KERNEL = 45  # in its own process, which has to compile it


class _Stage(NamedTuple):
    """A part of the check. It gives rows, each of which says whether it is `right`."""

    name: str
    rows: Callable[[], list[dict[str, Any]]]


def run(args: Namespace) -> bool:
    started = time.monotonic()
    if not args.minutes > 0:
        raise ValueError(f"--minutes must be above 0, got {args.minutes}")
    auto = _auto()
    count = whole_number(
        "--games", (512 if default_platform() == "cpu" else 8192) if args.games is None else args.games
    )
    show = notice if args.json else print_line
    versions = {"stackjax": stackjax.__version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    machine = {
        "system": platform.platform(),
        "device": jax.devices()[0].device_kind,
        "devices": jax.local_device_count(),
    }
    notice(f"this takes up to {args.minutes:g} minutes, nearly all of it compiling; a later check is quicker")
    show(", ".join(f"{name} {version}" for name, version in versions.items()))
    show("{system}; {devices} x {device}".format(**machine))
    no_kernel = _why_no_kernel()
    show(f"the fused kernel is not used, because {no_kernel}" if no_kernel else _kernel_description())
    skipped = [] if _has_float64() else ["float64"]
    for precision in skipped:
        show(f"skipped {precision}, which this device lacks")

    timer = _Timer(count, auto)
    deadline = started + 60 * args.minutes
    stages = _stages(auto, timer, skipped)
    if auto == "jax" and not no_kernel:
        stages.append(_Stage("the fused kernel", partial(_kernel_in_own_process, timer, deadline)))
    rows, unreached = _run_in_time(stages, deadline, show)
    if unreached:
        show(f"no time was left for: {'; '.join(unreached)}. Run it again, or with more --minutes")
    right = all(row["right"] for row in rows)
    if faster := timer.faster():
        show(f"the fastest strategy here is {faster}; auto picks {auto}")
        if faster != auto and right:
            show(
                f"{faster} gave the right answers, {timer.gain(faster):.2g} times as fast. To use it, pass "
                f'--strategy {faster} to a command, or strategy="{faster}" in Python'
            )
    if not right:
        show("SOME ANSWERS ARE WRONG; please paste this into a bug report")
    elif skipped or unreached:
        show("every answer is right, of those that were tried")
    else:
        show("every answer is right")
    if args.json:
        summary = {
            "right": right,
            "faster": faster,
            "auto": auto,
            "no_kernel": no_kernel,
            "versions": versions,
            "skipped": skipped,
            "unreached": unreached,
            **machine,
            "answers": [row for row in rows if "answer" in row],
            "failures": [row["failure"] for row in rows if "failure" in row],
            "timings": list(timer.by_work.values()),
        }
        report(args, summary, [])
    return right


def _auto() -> str:
    """The strategy that the default picks here, for a game that the kernel takes."""
    return choose_strategy(choose_config(_known_game()).strategy).name


def _why_no_kernel() -> str | None:
    return why_cannot_run(_known_game())


def _kernel_description() -> str:
    if default_platform() != "cpu":
        return "the fused kernel is used on a GPU only with --strategy fused, and is tried last"
    return f"the fused kernel uses {native.instruction_set()} instructions on {kernel_threads()} threads"


def _stages(auto: str, timer: "_Timer", skipped: list[str]) -> list[_Stage]:
    """The most important first: what this device runs by default, in JAX's default precision."""
    others = [] if auto == "jax" else ["jax"]

    def answers(precision: str, strategy: str) -> list[_Stage]:
        name = f"the known answers in {precision} with the {strategy} strategy"
        return [] if precision in skipped else [_Stage(name, partial(_known_answers, precision, strategy))]

    def timing(work: str, strategy: str) -> _Stage:
        return _Stage(f"timing {work} with the {strategy} strategy", partial(timer.rows, work, strategy))

    return [
        *answers("float32", auto),
        timing(_SWEEP, auto),
        *answers("float64", auto),
        _Stage("that a compiled program never reuses an earlier call's data", _fresh_answers),
        timing(_NETWORKS, auto),
        *(timing(work, other) for other in others for work in (_SWEEP, _NETWORKS)),
        *(stage for other in others for bits in (32, 64) for stage in answers(f"float{bits}", other)),
    ]


def _kernel_in_own_process(timer: "_Timer", deadline: float) -> list[dict[str, Any]]:
    """Try the GPU kernel in a child process. It has never run on a card, and could hang or crash."""
    program = f"from {__name__} import _try_kernel; _try_kernel({timer.count})"
    try:
        child = subprocess.run(
            [sys.executable, "-c", program],
            env=os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},  # this process holds most of it
            capture_output=True,
            text=True,
            timeout=max(_LEAST_SECONDS_FOR_KERNEL, deadline - time.monotonic()),
        )
    except subprocess.TimeoutExpired:
        return [{"failure": "the fused kernel did not finish in time; try more --minutes", "right": False}]
    if child.returncode:
        cause = (child.stderr.strip().splitlines() or [f"exit status {child.returncode}"])[-1]
        return [{"failure": f"the fused kernel failed: {cause}", "right": False}]
    answers, costs, ms = json.loads(child.stdout.splitlines()[-1])
    return [*answers, timer.row(_SWEEP, "fused", np.array(costs), ms)]


def _try_kernel(count: int) -> None:
    costs, ms = _timed(_SWEEP, count, "fused")
    print(json.dumps([_known_answers("float32", "fused"), costs.tolist(), ms]))


def _run_in_time(
    stages: list[_Stage], deadline: float, show: Callable[[str], None]
) -> tuple[list[dict[str, Any]], list[str]]:
    """Run the stages that fit in the time. Return their rows, and the names of those left out."""
    rows: list[dict[str, Any]] = []
    longest = 0.0
    for position, stage in enumerate(stages):
        begun = time.monotonic()
        if position and begun + longest > deadline:
            return rows, [each.name for each in stages[position:]]
        for row in stage.rows():
            show(_line(row))
            rows.append(row)
        longest = max(longest, time.monotonic() - begun)
    return rows, []


def _line(row: dict[str, Any]) -> str:
    verdict = "ok" if row["right"] else "WRONG"
    if "failure" in row:
        return f"{verdict:<7}{row['failure']}"
    if "answer" in row:
        return f"{verdict:<7}" + "{answer:<13}{precision:<9}{strategy:<13}error {error:.1e}".format(**row)
    timing = "{work}, {games:,} games in float32: {strategy} {ms:.3g} ms a game; {agreeing:.1%} {how}"
    return f"{verdict:<7}" + timing.format(**row)


def _has_float64() -> bool:
    """Some devices refuse it, and others quietly compute in float32."""
    try:
        with jax.enable_x64(True):
            return bool(jax.jit(lambda x: x + 1)(np.float64(1e-12)) > 1)
    except (RuntimeError, TypeError, ValueError):
        return False


def _verdict(answer: str, precision: str, strategy: str, errors: Any) -> dict[str, Any]:
    error = float(np.abs(errors).max())
    row = {"answer": answer, "precision": precision, "strategy": strategy, "error": error}
    return row | {"right": error <= _ALLOWED[precision]}


def _known_answers(precision: str, strategy: str) -> list[dict[str, Any]]:
    with jax.enable_x64(precision == "float64"):
        found = _answers(strategy)
    return [
        _verdict(name, precision, strategy, values - np.array(KNOWN[name])) for name, values in found.items()
    ]


def _fresh_answers() -> list[dict[str, Any]]:
    """Two losses, and two studies, that differ only in a large array must not share an answer."""
    own = np.arange(_RING)
    losses = []
    studies = []
    with jax.enable_x64(False), tempfile.TemporaryDirectory() as folder:
        ends = np.r_[own, own], np.r_[(own + 1) % _RING, _RING + own % 2]
        network = Network.from_edges(*ends, np.ones(2 * _RING), _RING, 2)
        game = Game(network, np.linspace(-1, 0.5, _RING), [-1, 1], horizon=3)
        final = np.asarray(solve(game).opinions[-1])
        for side, members in enumerate((own < _RING / 2, own >= _RING / 2)):
            weights = (members / members.sum()).astype(np.float32)

            def mean(run: Any, weights: np.ndarray = weights) -> Any:
                return (weights * run.opinions[-1]).sum()

            losses.append(sensitivity(game, mean).value - weights @ final)
            rows = Study(game, 1, outcomes=mean).run(f"{folder}/{side}", width=1, progress=False)
            studies.append(rows["outcome"][0] - weights @ final)
    auto = _auto()
    return [
        _verdict("two losses", "float32", auto, losses),
        _verdict("two studies", "float32", auto, studies),
    ]


def _known_game() -> Game:
    network = Network.from_matrix([[0, 1, 0, 1, 0], [1, 0, 1, 0, 0], [0, 1, 0, 1, 1]])
    return Game(network, [0.8, 0.5, -0.2], [-1, 1], horizon=4)


def _answers(strategy: str) -> dict[str, np.ndarray]:
    """A row for each copy of the game. One that did not converge is NaN."""
    game = _known_game()
    weights = {
        name: np.full(_COPIES, value, game.x0.dtype)
        for name, value in (("Q", 1), ("R", 0.5), ("epsilon", 0.1))
    }

    def total(weights: dict[str, Any], game: Game) -> tuple[Any, Any]:
        solutions = solve_batch(vary(game, **weights), strategy=strategy)
        return solutions.leader_cost.sum(), solutions

    def figures(run: Any) -> np.ndarray:
        return np.where(
            run.converged[:, None], np.c_[run.controls[:, 0], run.cost_to_go[:, 0], run.leader_cost], np.nan
        )

    gradients, collective = jax.device_get(jax.jit(jax.grad(total, has_aux=True))(weights, game))
    individual = jax.device_get(jax.jit(total)(weights, game.replace(objective="individual"))[1])
    return {
        "collective": figures(collective),
        "individual": figures(individual),
        "gradient": np.column_stack([gradients[name] for name in weights]),
    }


class _Timer:
    """Times each kind of work with this device's own strategy first, and compares the others' answers."""

    def __init__(self, count: int, auto: str) -> None:
        self.count = count
        self.auto = auto
        self.by_work: dict[str, dict[str, Any]] = {}
        self._costs: dict[str, np.ndarray] = {}

    def rows(self, work: str, strategy: str) -> list[dict[str, Any]]:
        return [self.row(work, strategy, *_timed(work, self.count, strategy))]

    def row(self, work: str, strategy: str, costs: np.ndarray, ms: float) -> dict[str, Any]:
        count = len(costs)
        reference = self._costs.setdefault(work, costs)
        agreeing = float(np.isclose(costs, reference, rtol=1e-3).mean())
        verdict = {"agreeing": agreeing, "right": agreeing >= _AGREEING}
        both = self.by_work.setdefault(work, {"work": work, "games": count, **dict.fromkeys(_STRATEGIES)})
        both.update({strategy: ms, **verdict})
        how = "converge" if strategy == self.auto else "converge and agree"
        return {"work": work, "games": count, "strategy": strategy, "ms": ms, "how": how, **verdict}

    def gain(self, strategy: str) -> float:
        """Its speed over the default's, on the work that both did."""
        compared = [row for row in self.by_work.values() if row[strategy] and row[self.auto]]
        return sum(row[self.auto] for row in compared) / sum(row[strategy] for row in compared)

    def faster(self) -> str | None:
        """The fastest strategy over the work that all of them did, or None if only one was timed."""
        timed = [name for name in _STRATEGIES if self.by_work.get(_SWEEP, {}).get(name)]
        compared = [row for row in self.by_work.values() if all(row[name] for name in timed)]
        return min(timed, key=lambda name: sum(row[name] for row in compared)) if len(timed) > 1 else None


def _timed(work: str, count: int, strategy: str) -> tuple[np.ndarray, float]:
    """The leader costs, with NaN for a failure; and the milliseconds for each game."""
    with jax.enable_x64(False):
        games = _batch(work, count)
        solutions = solve_batch(games, strategy=strategy)  # this call compiles
        costs = np.where(solutions.converged, solutions.leader_cost, np.nan)
        return costs, 1e3 * min(_seconds(games, strategy) for _ in range(3)) / count


def _batch(work: str, count: int) -> Game:
    """The games for one kind of work."""
    if work == _NETWORKS:
        return draw_batch(RandomGames(opinions="leaning"), 0, range(count))
    R, epsilon = np.exp(np.random.default_rng(0).uniform(np.log([0.1, 0.01]), np.log([10, 1]), (count, 2))).T
    return vary(paper_game().replace(target=0.2), R=R, epsilon=epsilon)


def _seconds(games: Game, strategy: str) -> float:
    start = time.perf_counter()
    jax.block_until_ready(solve_batch(games, strategy=strategy))
    return time.perf_counter() - start
