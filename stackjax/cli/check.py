"""`stackjax check`: known answers and timings on the default device, for whoever first runs a new one."""

import importlib.metadata
import platform
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import stackjax
from stackjax.analysis.sensitivity import sensitivity
from stackjax.cli.console import notice, report
from stackjax.model.random_games import RandomGames, key_from, paper_game
from stackjax.model.game import Game
from stackjax.model.network import Network
from stackjax.model.batching import vary
from stackjax.numerics.arrays import whole_number
from stackjax.runtime.effort import compiling
from stackjax.runtime.programs import Program
from stackjax.runtime.strategy import choose_strategy
from stackjax.solvers.solve_batch import solve_batch
from stackjax.solvers.solve import solve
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


def run(args: Namespace) -> bool:
    device, auto = jax.devices()[0], choose_strategy().name
    count = whole_number("--games", (512 if auto == "cpu" else 8192) if args.games is None else args.games)
    versions = {"stackjax": stackjax.__version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    notice("this takes two or three minutes, nearly all of it compiling; a later check is quicker")
    skipped = [] if _has_float64() else ["float64"]
    with compiling("optimised"):  # which is what a large job runs
        answers, timings = list(_known_answers(skipped)), list(_timings(count))
    answers += _fresh_answers()
    right = all(row["right"] for row in answers + timings)
    totals = {name: sum(row[name] for row in timings) for name in _STRATEGIES}
    faster = min(_STRATEGIES, key=totals.__getitem__)
    machine = {
        "system": platform.platform(),
        "device": device.device_kind,
        "devices": jax.local_device_count(),
    }
    summary = {
        "right": right,
        "faster": faster,
        "auto": auto,
        "versions": versions,
        "skipped": skipped,
        **machine,
    }
    lines = [
        ", ".join(f"{name} {version}" for name, version in versions.items()),
        "{system}; {devices} x {device}".format(**machine),
        *(f"skipped {precision}, which this device lacks" for precision in skipped),
        *(
            f"{'ok' if row['right'] else 'WRONG':<7}"
            + "{answer:<13}{precision:<9}{strategy:<13}error {error:.1e}".format(**row)
            for row in answers
        ),
        *(
            f"{'ok' if row['right'] else 'WRONG':<7}"
            + "{work}, {games:,} games in float32: cpu {cpu:.3g}, accelerator {accelerator:.3g} ms a game; "
            "{agreeing:.1%} converge and agree".format(**row)
            for row in timings
        ),
        f"the faster strategy here is {faster}; auto picks {auto}"
        + f", so pass --strategy {faster}" * (faster != auto),
        "every answer is right" if right else "SOME ANSWERS ARE WRONG; please paste this into a bug report",
    ]
    report(args, summary | {"answers": answers, "timings": timings}, lines)
    return right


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


def _known_answers(skipped: list[str]) -> Iterator[dict[str, Any]]:
    for precision in (name for name in _ALLOWED if name not in skipped):
        for strategy in _STRATEGIES:
            notice(f"checking the known answers in {precision}, with the {strategy} strategy")
            with jax.enable_x64(precision == "float64"):
                found = _answers(strategy)
            for name, values in found.items():
                yield _verdict(name, precision, strategy, values - np.array(KNOWN[name]))


def _fresh_answers() -> list[dict[str, Any]]:
    """Two losses, and two studies, that differ only in a large array must not share an answer."""
    notice("checking that no program remembers an earlier call's data")
    own, losses, studies = np.arange(_RING), [], []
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


def _timings(count: int) -> Iterator[dict[str, Any]]:
    with jax.enable_x64(False):
        R, epsilon = np.exp(
            np.random.default_rng(0).uniform(np.log([[0.1], [0.01]]), np.log([[10], [1]]), (2, count))
        )
        batches = {
            "a sweep on one network": vary(paper_game().replace(target=0.2), R=R, epsilon=epsilon),
            "different networks": Program(jax.vmap(RandomGames(opinions="leaning")))(
                jax.random.split(key_from(0), count)
            ),
        }
        for work, games in batches.items():
            notice(f"timing {work}")
            runs = [
                jax.device_get(solve_batch(games, strategy=strategy)) for strategy in _STRATEGIES
            ]  # these compile
            agree = (
                runs[0].converged
                & runs[1].converged
                & np.isclose(runs[0].leader_cost, runs[1].leader_cost, rtol=1e-3)
            )
            times = {name: 1e3 * min(_seconds(games, name) for _ in range(3)) / count for name in _STRATEGIES}
            yield {
                "work": work,
                "games": count,
                **times,
                "agreeing": agree.mean(),
                "right": bool(agree.mean() >= _AGREEING),
            }


def _seconds(games: Game, strategy: str) -> float:
    start = time.perf_counter()
    jax.block_until_ready(solve_batch(games, strategy=strategy))
    return time.perf_counter() - start
