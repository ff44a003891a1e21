"""What `device.py` measures. Each case has a process of its own, so that its peak memory is its own."""

import signal
import statistics
from typing import Any

import jax
import numpy as np

import stackjax as sj
from benchmarks.measure import peak_gib, seconds
from benchmarks.workloads import EASY, HARD, log_uniform, random_game
from stackjax.solvers.fused.support import why_cannot_run
from tests.oracle import Oracle

# The most important first.
CASES = (
    "an easy sweep",
    "a gradient of that sweep",
    "different networks",
    "a hard sweep, collective",
    "a hard sweep, individual",
)
_TOL = {32: None, 64: 1e-8}
_ALLOWED_ERROR = {32: 2e-3, 64: 1e-6}  # of a move or an opinion, which are of size 1
_LEAST_CONVERGED = 0.99
_STEP = {32: 1e-2, 64: 1e-3}  # of the central difference, in the logarithm
_ALLOWED_GRADIENT_ERROR = {32: 2e-2, 64: 1e-3}

_compiled: "_Case"


class _Case:
    def __init__(self, name: str, bits: int, strategy: str, count: int, tiny: bool) -> None:
        self.name = name
        self.bits = bits
        self.strategy = strategy
        self.count = count
        size = {"agents": 12} if tiny else {}
        options = {"horizon": 3} if tiny else {}
        if name == "different networks":
            family = sj.RandomGames(opinions="leaning", **size)
            draw = jax.jit(jax.vmap(lambda key: family(key).replace(**options)))
            self.games = draw(jax.random.split(jax.random.key(0), count))
            self.values = {}
        else:
            objective = "individual" if "individual" in name else "collective"
            self.games = random_game(0, objective=objective, **size, **options)
            self.values = jax.device_put(log_uniform(count, HARD if "hard" in name else EASY))

    def compile(self) -> None:
        def total(values: Any, games: sj.Game) -> tuple[jax.Array, sj.Solution]:
            batch = sj.vary(games, **values) if values else games
            solutions = sj.solve_batch(batch, _TOL[self.bits], strategy=self.strategy)
            return solutions.leader_cost.sum(), solutions

        function = jax.grad(total, has_aux=True) if "gradient" in self.name else total
        self.program = jax.jit(function).lower(self.values, self.games).compile()

    def run(self, values: Any = None) -> tuple[Any, sj.Solution]:
        return jax.block_until_ready(self.program(self.values if values is None else values, self.games))

    def game(self, index: int) -> sj.Game:
        if self.values:
            return self.games.replace(**{name: np.asarray(each)[index] for name, each in self.values.items()})
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self.games)

    def gradient_error(self, gradients: Any) -> float:
        """Against a central difference along every R and ε at once."""
        step = _STEP[self.bits]
        up, down = (
            np.asarray(
                self.run(jax.tree.map(lambda v, h=h: v * float(np.exp(h)), self.values))[1].leader_cost
            )
            for h in (step, -step)
        )
        slopes = sum(np.asarray(self.values[name]) * np.asarray(gradients[name]) for name in gradients)
        return float(np.abs((up - down) / (2 * step) - slopes).sum() / np.abs(slopes).sum())


def why_no_kernel() -> str | None:
    return why_cannot_run(sj.paper_game())


def prepare(name: str, bits: int, strategy: str, count: int, tiny: bool, seconds_left: float) -> float:
    """The seconds that compiling took. The process ends when its time is up, even inside XLA."""
    global _compiled
    signal.alarm(max(1, int(seconds_left)))
    jax.config.update("jax_enable_x64", bits == 64)
    _compiled = _Case(name, bits, strategy, count, tiny)
    return seconds(_compiled.compile)


def time_runs() -> dict[str, float]:
    _compiled.run()
    each = statistics.median(seconds(_compiled.run) for _ in range(3))
    stats = jax.local_devices()[0].memory_stats()
    peak = stats["peak_bytes_in_use"] / 2**30 if stats else peak_gib()
    return {"games_a_second": _compiled.count / each, "peak_gib": peak}


def check_answers() -> dict[str, Any]:
    """The first game, and the one that took the most iterations, beside SciPy's best responses."""
    gradients, solutions = jax.device_get(_compiled.run())
    hardest = np.argmax(np.where(solutions.converged, solutions.iterations.sum(1), -1))
    errors = [
        _distance_from_equilibrium(_compiled.game(i), jax.tree.map(lambda leaf, i=i: leaf[i], solutions))
        for i in (np.argmax(solutions.converged), hardest)
    ]
    found = {"error": float(np.max(errors)), "converged": float(solutions.converged.mean())}
    right = found["error"] <= _ALLOWED_ERROR[_compiled.bits] and found["converged"] >= _LEAST_CONVERGED
    if "gradient" in _compiled.name:
        found["gradient_error"] = _compiled.gradient_error(gradients)
        right &= found["gradient_error"] <= _ALLOWED_GRADIENT_ERROR[_compiled.bits]
    return found | {"right": right}


def _distance_from_equilibrium(game: sj.Game, solution: sj.Solution) -> float:
    oracle = Oracle(game)
    x = np.asarray(solution.opinions, float) - oracle.target
    errors = []
    for step in (0, game.horizon // 2):
        move, openness = (np.asarray(each[step], float) for each in (solution.controls, solution.openness))
        best_move = oracle.leaders(x[step], openness, game.horizon - step)[0][0]
        best_opinions = oracle.x0 + oracle.pull(x[step], move) * oracle.followers(x[step], move)[0]
        errors += [np.abs(best_move - move).max() / max(1, np.abs(move).max())]
        errors += [np.abs(best_opinions - x[step + 1]).max()]
    return float(np.max(errors))
