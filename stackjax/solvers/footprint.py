"""How much memory solving one game takes."""

from stackjax.model.game import Game, plan_length
from stackjax.solvers.config import SolverConfig


def working_bytes(game: Game, config: SolverConfig) -> int:
    """A rough bound on the memory that solving one game takes."""
    size = game.n_regular
    n = plan_length(game)
    m = game.n_leaders
    numbers = (8 * n + 4 * game.horizon) * size + 8 * game.network.weights.size
    if not config.matrix_free:
        numbers += 4 * n * (m + 1) * (size + n * (m + 1))
    squares = (
        12 * (config.leader == "riccati")
        + 4 * (config.follower != "exact")
        + (game.network.storage == "dense")
    )
    return (numbers + squares * size**2) * game.x0.dtype.itemsize


def plan_bytes(game: Game) -> int:
    """The memory for every step's whole plan, which a derivative keeps."""
    return game.horizon * plan_length(game) * game.n_leaders * game.x0.dtype.itemsize
