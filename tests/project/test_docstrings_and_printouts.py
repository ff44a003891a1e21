"""What a user meets at a prompt: docstrings that run, short printouts and tidy frames."""

import doctest
import inspect

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import stackjax as sj
from tests.games import known_game, rich_game

# They come back from a function, whose example shows them.
RESULTS = {
    *("Fitted", "Intervention", "Recruits", "Sensitivity", "Trained", "Tuned", "Seen", "State", "Record"),
    *("Task", "Score", "Scores", "StudyResults", "Gains", "Equilibria", "SteadyState", "SocialPower"),
    *("BoxSolution", "Recursion", "Run", "Graph", "TaskState"),
}


def small_case():
    graph = nx.DiGraph(["ab", "aL", "ba", "bc", "cb", "cL", "cR"])
    opinions = {"a": 0.8, "b": 0.5, "c": -0.2, "L": -1, "R": 1}
    return sj.load_game(graph, opinions, ["L", "R"], horizon=4, Q=1, R=0.5, epsilon=0.1)


def public():
    found = {name: getattr(sj, name) for name in sj.__all__}
    for module in ("losses", "measures", "plots", "policies"):
        found |= {
            f"{module}.{name}": getattr(getattr(sj, module), name) for name in found.pop(module).__all__
        }
    methods = {
        "Network": "from_matrix from_edges with_weights by_edge at average to_scipy",
        "Game": "replace",
        "Study": "run game",
        "Task": "reset step",
        "Case": "align observed to_frame follower_values",
    }
    return found | {
        f"{kind}.{name}": getattr(found[kind], name)
        for kind, names in methods.items()
        for name in names.split()
    }


@pytest.mark.parametrize("name", public())
@pytest.mark.slow
def test_every_public_name_has_its_arguments_what_it_returns_and_an_example_that_runs(
    name, tmp_path, monkeypatch
):
    thing = public()[name]
    text = inspect.getdoc(thing)
    if inspect.isroutine(thing):
        assert "Returns:" in text
        arguments = text.partition("Args:")[2].partition("Returns:")[0]
        assert not [
            each for each in inspect.signature(thing).parameters if each != "self" and each not in arguments
        ]
    if name in RESULTS:
        assert not text.startswith(f"{name}(")  # which Python writes where there is no docstring
        return
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax.config, "update", lambda *_: None)  # the example of enable_cache must not last
    names = {"sj": sj, "jax": jax, "np": np, "pd": pd, "game": known_game(), "case": small_case()}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(
        example
    )
    pyplot.close("all")
    assert tried
    assert not failed


def test_games_and_results_print_in_a_few_lines_alone_in_batches_and_under_tracing():
    printed = []

    def everything(game):
        solution = sj.solve(game)
        A, B, _ = sj.dynamics(game, game.x0 * 0)
        found = (
            game,
            solution,
            sj.simulate(game),
            sj.anticipate(game),
            sj.verify(game, solution),
            sj.equilibria(game),
        )
        found += (sj.steady_state(game, 0.5), sj.social_power(game, 0.5), sj.box_qp(A, game.x0))
        found += (sj.backward_recursion(A, B, 1.0, 1.0, 9), sj.vary(game, R=game.x0))
        printed.extend(map(repr, found))
        return found

    shapes = jax.eval_shape(jax.vmap(everything), sj.stack([sj.paper_game(seed) for seed in range(9)]))
    batches = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)
    case = small_case()
    game = known_game()
    others = (
        case,
        rich_game(lookahead=2, leader_bounds=(-2, 2)),
        sj.sensitivity(game),
        sj.recruit(game, 1),
        sj.Study(game, 3),
    )
    for each in (
        *shapes,
        *batches,
        *jax.tree.map(lambda leaf: leaf[0], batches),
        *jax.tree.map(lambda _: None, shapes),
        *others,
    ):
        printed.append(repr(each))
    assert max(len(text.splitlines()) for text in printed) <= 12
    assert max(map(len, "\n".join(printed).splitlines())) < 200
    assert "9 games of 96 followers, 2 leaders, 20 steps" in repr(batches[1])
    assert "iteration cap" in repr(batches[1])
    assert "leader_cost   0.719326" in repr(sj.solve(game))


def test_results_become_tidy_frames_under_the_agents_ids():
    case = small_case()
    game = case.game
    solution = sj.solve(case.game)
    run = case.to_frame(solution).set_index(["id", "step"])
    assert len(run) == 3 * 5 + 2 * 4
    assert run.opinion["b", 4] == pytest.approx(0.266318124)
    assert run.move["L", 0] == pytest.approx(0.131300773)
    assert run.openness["a", 0] == pytest.approx(0.976410366)
    rest = sj.steady_state(game, 0.5)
    sway = sj.social_power(game, 0.5)
    slopes = sj.sensitivity(game)
    assert case.to_frame(rest).set_index("id").opinion["c"] == rest.opinions[2]
    assert case.to_frame(sway).set_index("id").power["R"] == sway.power[4]
    assert case.to_frame(slopes).set_index("id").derivative["L"] == slopes.agents[3]
    for what in ("weights", "v0"):
        found = sj.intervene(game, "polarization", what, 0.2, openness=0.5, steps=5)
        frame = case.to_frame(found)
        largest = frame.loc[frame.change.abs().idxmax()].to_dict()
        assert found.top_changes(1, case.ids)[0].items() <= largest.items()
    for result, message in (
        (sj.solve(rich_game()), "another game's"),
        (jax.tree.map(lambda a: a[None], solution), "batch"),
        (game, "takes a run"),
    ):
        with pytest.raises(ValueError, match=message):
            case.to_frame(result)
