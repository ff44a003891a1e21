"""The paper's Algorithm 1, for one step of one game."""

from jax import lax

from stackjax.solvers.search.root_finding import RootSearch, before_first_trial
from stackjax.solvers.search.stage_game import StageGame, Trial
from stackjax.solvers.search.stopping import Stopping


def alternate(stage: StageGame, start: Trial, stopping: Stopping) -> RootSearch:
    """Each side responds to the other in turn."""

    def step(search: RootSearch) -> RootSearch:
        last = search.trial
        return search.after(stage.evaluate(stage.best_move(last), last, stopping), stopping)

    return lax.while_loop(lambda search: search.goes_on(stopping), step, before_first_trial(stage, start))
