"""`stackjax check`: known answers and timings on the default device, for whoever first runs a new one."""

import importlib.metadata
import platform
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
from stackjax.numerics.arrays import whole_number
from stackjax.runtime.effort import compiling
from stackjax.runtime.programs import Program
from stackjax.runtime.strategy import choose_strategy
from stackjax.solvers.solve import solve
from stackjax.solvers.solve_batch import solve_batch
from stackjax.studies.study import Study

_STRATEGIES = ("cpu", "accelerator")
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
_EFFORT = "optimised"  # which is what a large job runs
_SWEEP = "a sweep on one network"
_NETWORKS = "different networks"
_CPU_CHUNK = 256  # games, past which the cpu strategy is no faster for each; an accelerator crawls through it


class _Stage(NamedTuple):
    """A part of the check. It gives rows, each of which says whether it is `right`."""

    name: str
    rows: Callable[[], list[dict[str, Any]]]


def run(args: Namespace) -> bool:
    started = time.monotonic()
    if not args.minutes > 0:
        raise ValueError(f"--minutes must be above 0, got {args.minutes}")
    auto = choose_strategy().name
    count = whole_number("--games", (512 if auto == "cpu" else 8192) if args.games is None else args.games)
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
    skipped = [] if _has_float64() else ["float64"]
    for precision in skipped:
        show(f"skipped {precision}, which this device lacks")

    timer = _Timer(count, auto)
    rows, unreached = _run_in_time(_stages(auto, timer, skipped), started + 60 * args.minutes, show)
    if unreached:
        show(f"no time was left for: {'; '.join(unreached)}. Run it again, or with more --minutes")
    right = all(row["right"] for row in rows)
    if faster := timer.faster():
        advice = "" if faster == auto else f", so pass --strategy {faster}"
        show(f"the faster strategy here is {faster}; auto picks {auto}{advice}")
    show("every answer is right" if right else "SOME ANSWERS ARE WRONG; please paste this into a bug report")
    if args.json:
        summary = {
            "right": right,
            "faster": faster,
            "auto": auto,
            "versions": versions,
            "skipped": skipped,
            "unreached": unreached,
            **machine,
            "answers": [row for row in rows if "answer" in row],
            "timings": list(timer.by_work.values()),
        }
        report(args, summary, [])
    return right


def _stages(auto: str, timer: "_Timer", skipped: list[str]) -> list[_Stage]:
    """The most important first: what this device runs by default, in JAX's default precision."""
    (other,) = set(_STRATEGIES) - {auto}

    def answers(precision: str, strategy: str) -> list[_Stage]:
        name = f"the known answers in {precision} with the {strategy} strategy"
        return [] if precision in skipped else [_Stage(name, partial(_known_answers, precision, strategy))]

    def timing(work: str, strategy: str) -> _Stage:
        return _Stage(f"timing {work} with the {strategy} strategy", partial(timer.rows, work, strategy))

    return [
        *answers("float32", auto),
        timing(_SWEEP, auto),
        *answers("float64", auto),
        _Stage("that no program remembers an earlier call's data", _fresh_answers),
        timing(_NETWORKS, auto),
        timing(_SWEEP, other),
        timing(_NETWORKS, other),
        *answers("float32", other),
        *answers("float64", other),
    ]


def _run_in_time(
    stages: list[_Stage], deadline: float, show: Callable[[str], None]
) -> tuple[list[dict[str, Any]], list[str]]:
    """Their rows, and the names of those that were not begun, since one like the longest would end late."""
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
    with jax.enable_x64(precision == "float64"), compiling(_EFFORT):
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
    auto = choose_strategy().name
    return [
        _verdict("two losses", "float32", auto, losses),
        _verdict("two studies", "float32", auto, studies),
    ]


def _answers(strategy: str) -> dict[str, np.ndarray]:
    """A row for each copy of the game. One that did not converge is NaN."""
    network = Network.from_matrix([[0, 1, 0, 1, 0], [1, 0, 1, 0, 0], [0, 1, 0, 1, 1]])
    game = Game(network, [0.8, 0.5, -0.2], [-1, 1], horizon=4)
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

    gradients, collective = jax.device_get(Program(jax.grad(total, has_aux=True))(weights, game))
    individual = jax.device_get(Program(total)(weights, game.replace(objective="individual"))[1])
    return {
        "collective": figures(collective),
        "individual": figures(individual),
        "gradient": np.column_stack([gradients[name] for name in weights]),
    }


class _Timer:
    """Times each kind of work with this device's own strategy first, and compares the other's answers."""

    def __init__(self, count: int, auto: str) -> None:
        self.count = count
        self.auto = auto
        self.by_work: dict[str, dict[str, Any]] = {}
        self._costs: dict[str, np.ndarray] = {}

    def rows(self, work: str, strategy: str) -> list[dict[str, Any]]:
        count = self.count if strategy == "accelerator" or self.auto == "cpu" else min(self.count, _CPU_CHUNK)
        with jax.enable_x64(False), compiling(_EFFORT):
            games = _batch(work, count)
            solutions = solve_batch(games, strategy=strategy)  # this call compiles
            costs = np.where(solutions.converged, solutions.leader_cost, np.nan)
            ms = 1e3 * min(_seconds(games, strategy) for _ in range(3)) / count
        reference = self._costs.setdefault(work, costs)
        agreeing = float(np.isclose(costs, reference[:count], rtol=1e-3).mean())
        verdict = {"agreeing": agreeing, "right": agreeing >= _AGREEING}
        both = self.by_work.setdefault(work, {"work": work, "games": count, **dict.fromkeys(_STRATEGIES)})
        both.update({strategy: ms, **verdict})
        how = "converge" if strategy == self.auto else "converge and agree"
        return [{"work": work, "games": count, "strategy": strategy, "ms": ms, "how": how, **verdict}]

    def faster(self) -> str | None:
        """None if no work was timed with both."""
        compared = [row for row in self.by_work.values() if all(row[name] for name in _STRATEGIES)]
        return min(_STRATEGIES, key=lambda name: sum(row[name] for row in compared)) if compared else None


def _batch(work: str, count: int) -> Game:
    """A larger batch begins with a smaller one's games."""
    if work == _NETWORKS:
        return draw_batch(RandomGames(opinions="leaning"), 0, range(count))
    R, epsilon = np.exp(np.random.default_rng(0).uniform(np.log([0.1, 0.01]), np.log([10, 1]), (count, 2))).T
    return vary(paper_game().replace(target=0.2), R=R, epsilon=epsilon)


def _seconds(games: Game, strategy: str) -> float:
    start = time.perf_counter()
    jax.block_until_ready(solve_batch(games, strategy=strategy))
    return time.perf_counter() - start
