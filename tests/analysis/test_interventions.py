import warnings
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
import scipy.optimize

import stackjax as sj
from stackjax.analysis.recruit import _screened
from tests.games import N, plain_game, rich_game


def mean_square(game):
    return (sj.steady_state(game, "degree").opinions ** 2).mean()


def test_the_known_answer_of_beers():
    """From the tests of BeeRS, by Kühne et al."""
    game = sj.Game(sj.Network.from_matrix([[0, 1, 0], [1, 0, 1], [1, 0, 0]]), [-1, 1, 0.5])
    mask = np.isin(np.arange(len(game.network.weights)), (0, 2))
    found = sj.intervene(game, mean_square, "weights", budget=10, bounds=(0, 2), mask=mask)
    assert found.reason == "converged"
    assert found.value == pytest.approx(0.046007, abs=1e-6)
    np.testing.assert_allclose(found.game.network.weights[:4], [1.65, 1, 2, 1], atol=5e-3)
    assert found.top_changes(1, "abc") == [{"listener": "b", "speaker": "c", "before": 1, "after": 2}]


def test_ties_that_nearly_vanish_but_take_all_attention_are_warned_of():
    """The first follower should hear the second alone, however faintly, and not nobody."""
    game = sj.Game(sj.Network.from_matrix([[0, 1, 1], [0, 0, 1], [0, 1, 0]]), [1, -1, 0.5])

    def first_opinion(game):
        return sj.steady_state(game, 0.5).opinions[0] + 0.1 * game.network.weights.sum()

    def run(lowest):
        mask = np.asarray(game.network.listeners) == 0
        low = np.where(np.asarray(game.network.speakers) == 1, lowest, 0)
        return sj.intervene(game, first_opinion, budget=2, bounds=(low, None), mask=mask)

    with pytest.warns(UserWarning, match="Cut outright, they lose 0.75 "):
        assert run(1e-9).after[1] == 0
    with warnings.catch_warnings(action="error"):
        assert run(0.1).after[:2].tolist() == pytest.approx([0.1, 0], abs=1e-9)


def test_a_binding_budget_on_an_undirected_network_matches_slsqp():
    graph = nx.gnm_random_graph(12, 24, seed=0)
    x0 = np.random.default_rng(0).uniform(-1, 1, 12)
    B = nx.incidence_matrix(graph, oriented=True).toarray()

    def polarization(parts):
        weights = 1 + parts[:24] - parts[24:]
        return 12 * np.linalg.solve(np.eye(12) + B * weights @ B.T, x0).var()

    spending = {"type": "ineq", "fun": lambda parts: 3 - 2 * parts.sum()}
    best = scipy.optimize.minimize(
        polarization, np.zeros(48), bounds=[(0, 1)] * 48, constraints=spending, tol=1e-14
    )
    found = sj.intervene(
        sj.load_game(graph, x0, "none").game, "polarization", budget=3, symmetric=True, openness="degree"
    )
    assert found.value == pytest.approx(best.fun, rel=1e-7)
    assert found.spent == pytest.approx(3)
    network = found.game.network
    W = np.zeros((13, 12))
    W[np.asarray(network.listeners), np.asarray(network.speakers)] = network.weights
    assert (W[:12] == W[:12].T).all()
    assert W.min() >= 0
    assert (np.diff(found.values) <= 0).all()


@pytest.mark.parametrize("s", [1, 1e-9])
def test_a_linear_objective_spends_on_the_most_powerful_first(s):
    game = plain_game(x0=s * plain_game().x0, v0=[-s, s], target=0.0)
    power = np.asarray(sj.social_power(game, 0.7).power[:N])
    room = np.asarray(game.x0) / s + 1
    best = scipy.optimize.linprog(-power, np.ones((1, N)), [2], bounds=[(0, r) for r in room])
    found = sj.intervene(game, "mean_final", "opinions", 2 * s, bounds=(-s, s), openness=0.7)
    np.testing.assert_allclose((found.before - found.after) / s, best.x, atol=1e-7)


@pytest.mark.slow
def test_each_followers_epsilon_can_be_changed_in_the_game_itself():
    game = plain_game()
    found = sj.intervene(game, "polarization", "epsilon", 0.4, steps=30)
    assert found.game.epsilon.shape == (N,)
    assert found.after.min() > 0
    assert found.spent <= 0.4 + 1e-12
    assert sj.measures.polarization(sj.solve(found.game).opinions[-1]) == pytest.approx(found.value)
    assert found.value < 0.99 * found.values[0]


@pytest.mark.slow
def test_one_recruit_is_the_best_of_everyone_and_leads_as_if_named():
    graph = nx.gnm_random_graph(8, 16, seed=1)
    x0 = np.random.default_rng(1).uniform(-1, 1, 8)
    costs = {"horizon": 3, "Q": 1, "epsilon": 0.1, "target": 0.1}
    costs |= {"leader_bounds": (0.3, 2), "terminal": 0.5}

    def cost(*leaders):
        return float(sj.solve(sj.load_game(graph, x0, [0, *leaders], **costs).game).leader_cost)

    found = sj.recruit(sj.load_game(graph, x0, [0], **costs).game, 2)
    each = [cost(node) for node in range(1, 8)]
    team = (found.followers + 1).tolist()
    assert team[0] == 1 + np.argmin(each)
    np.testing.assert_allclose(found.losses, [min(each), cost(*team)])
    assert sj.solve(found.game).leader_cost == pytest.approx(found.losses[1])
    assert found.degree_losses[1] == pytest.approx(cost(*found.by_degree + 1))
    assert found.shortlist is None
    assert found.initial_loss == pytest.approx(cost())


@pytest.mark.slow
def test_recruits_on_a_changing_signed_network_by_a_measure_from_a_shortlist():
    found = sj.recruit(rich_game(Q=np.linspace(1, 2, N)), 1, "edge_disagreement", shortlist=3)
    assert len(found.shortlist) == 3
    assert found.followers[0] in found.shortlist
    final = sj.solve(found.game).opinions[-1]
    assert sj.measures.edge_disagreement(found.game.network, final) == pytest.approx(found.losses[0])


def test_screening_goes_on_as_far_as_its_errors_could_hide_the_best():
    rng = np.random.default_rng(0)
    solved = []
    exact = np.linspace(0, 1, 500)
    rough_losses = exact + rng.uniform(-0.01, 0.01, 500)
    rough_losses[0] += 0.09

    def judge(teams, size, rough_tol=None):
        solved.extend([] if rough_tol else teams)
        return (rough_losses if rough_tol else exact)[teams]

    assert np.argmin(_screened(SimpleNamespace(losses=judge), np.arange(500), 1, np.zeros(500), 0)) == 0
    assert 32 < len(solved) < 500


def test_bad_requests_are_named():
    game = plain_game()
    for call, message in (
        (lambda: sj.intervene(game, mean_square, budget=-1), "budget must"),
        (lambda: sj.intervene(game, mean_square, "Q"), "what must be one of"),
        (lambda: sj.intervene(game, mean_square, symmetric=True), "undirected"),
        (lambda: sj.intervene(game, mean_square, "x0", bounds=(0.9, 1)), "bounds must hold"),
        (lambda: sj.intervene(game, mean_square, mask=[True]), "mask has shape"),
        (lambda: sj.intervene(game, lambda game: game.x0), "float scalar"),
        (lambda: sj.intervene(game, "effort", openness=0.5), "steady state"),
        (lambda: sj.recruit(game, N), f"at most {N - 1}"),
        (lambda: sj.recruit(game, 0), "count must"),
        (lambda: sj.recruit(game.replace(R=[1, 2]), 1), "R to be a scalar"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


GRAPH = nx.gnm_random_graph(7, 14, seed=0)
UNDIRECTED = sj.load_game(GRAPH, np.random.default_rng(0).uniform(-1, 1, 7), "none").game


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("kind", ["euclidean", "degrees", "euclidean degrees", "own"])
def test_the_other_budgets_match_slsqp_with_bounds_and_a_mask(kind, symmetric):
    """Kept degrees are the network administrator of Chitra and Musco (2020)."""
    network = UNDIRECTED.network
    x0 = np.asarray(UNDIRECTED.x0)
    rows, columns = (np.asarray(ends)[:28] for ends in (network.listeners, network.speakers))
    before = np.asarray(network.weights)
    norm = 1 if kind == "degrees" else 2
    free = (np.minimum(rows, columns) > 0) | (np.maximum(rows, columns) < 5)
    edges = np.unique(np.sort([rows, columns], 0), axis=1, return_inverse=True)[1].ravel()
    spread = np.eye(14)[edges] if symmetric else np.eye(28)  # from what is chosen to each arc
    size = spread.shape[1]

    def change(z):
        return spread @ (z[:size] - z[size:])

    def polarization(z):
        W = np.zeros((7, 7))
        W[rows, columns] = 1 + change(z)
        return 7 * np.linalg.solve(np.eye(7) + np.diag(W.sum(1)) - W, x0).var()

    def onto_ball(values):
        return before + (values - before) / max(1, np.linalg.norm(values - before) / 1.2)

    rules = [{"type": "ineq", "fun": lambda z: 1.2**norm - np.sum((spread @ (z[:size] + z[size:])) ** norm)}]
    rules += [{"type": "eq", "fun": lambda z: np.bincount(rows, change(z))}] * ("degrees" in kind)
    room = 0.4 * (free @ spread > 0)
    best = scipy.optimize.minimize(
        polarization,
        np.zeros(2 * size),
        bounds=[(0, r) for r in np.r_[room, room]],
        constraints=rules,
        tol=1e-14,
    )
    options = {"project": onto_ball} if kind == "own" else {"norm": norm, "keep_degrees": "degrees" in kind}
    found = sj.intervene(
        UNDIRECTED,
        "polarization",
        budget=1.2,
        bounds=(0.6, 1.4),
        mask=np.pad(free, (0, len(before) - 28)),
        symmetric=symmetric,
        openness="degree",
        **options,
    )
    moved = (found.after - before)[:28]
    assert found.reason == "converged"
    assert found.value == pytest.approx(best.fun, rel=1e-6)
    assert found.value < 0.99 * found.values[0]
    assert np.linalg.norm(moved, norm) <= 1.2 + 1e-9
    assert not moved[~free].any()
    assert "degrees" not in kind or np.abs(np.bincount(rows, moved)).max() < 1e-10
    assert not symmetric or all(np.ptp(moved[edges == edge]) == 0 for edge in range(14))


def test_the_openness_can_be_the_thing_to_change():
    """The susceptibility to persuasion of Abebe and others (2018)."""
    W = UNDIRECTED.network.to_scipy().toarray()
    x0 = np.asarray(UNDIRECTED.x0)
    best = scipy.optimize.minimize(
        lambda y: np.linalg.solve(np.eye(7) - y[:, None] * W, (1 - y) * x0).mean(),
        np.full(7, 0.5),
        bounds=[(0.2, 0.9)] * 7,
        constraints={"type": "ineq", "fun": lambda y: 0.36 - np.sum((y - 0.5) ** 2)},
        tol=1e-14,
    )
    for objective in ("mean_final", lambda game, y: sj.steady_state(game, y).opinions.mean()):
        found = sj.intervene(UNDIRECTED, objective, "openness", 0.6, norm=2, bounds=(0.2, 0.9), openness=0.5)
        np.testing.assert_allclose(found.after, best.x, atol=1e-5)
        assert found.spent == pytest.approx(0.6)
        assert found.game is UNDIRECTED


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"norm": 3}, "norm must be 1 or 2"),
        ({"what": "x0", "keep_degrees": True}, "keep_degrees= applies to weights"),
        ({"project": abs, "keep_degrees": True}, "project .* cannot go with keep_degrees"),
        ({"project": abs, "norm": 2}, "project .* cannot go with norm"),
        ({"project": lambda values: values[:2], "openness": 0.5}, "project must return"),
        ({"project": lambda values: 0 * values - 1, "openness": 0.5}, "project allows no values"),
        ({}, "give an openness"),
        ({"what": "openness"}, "needs openness="),
    ],
)
def test_pairs_that_cannot_combine_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        sj.intervene(UNDIRECTED, "polarization", **options)


def forty_arcs():
    opinions = dict(enumerate(np.random.default_rng(3).uniform(-1, 1, 10)))
    return sj.load_game(nx.gnm_random_graph(10, 20, seed=1), opinions, leaders="none").game


def test_project_mask_and_bounds_take_the_real_edges_or_all_slots():
    game = forty_arcs()
    seen = set()
    slots = np.asarray(game.network.weights)
    assert len(slots) == 48
    assert game.network.by_edge(slots).tolist() == [1] * 40

    def clip(weights):
        seen.add(len(weights))
        return np.clip(weights, 0.5, 2)

    for options in (
        {"project": clip},
        {"project": lambda weights: np.clip(weights, slots / 2, 2 * slots)},
        {"bounds": (np.full(40, 0.5), 2), "mask": np.ones(40, bool), "budget": 100},
        {"bounds": (slots / 2, 2 * slots), "mask": slots > 0, "budget": 100},
    ):
        found = sj.intervene(game, "polarization", openness="degree", **options)
        assert found.value == pytest.approx(0.0395636, abs=1e-6)
    assert seen == {40}
    doubled = game.network.with_weights(2 * game.network.by_edge(slots))
    np.testing.assert_array_equal(doubled.weights, 2 * slots)


def test_a_start_that_project_forbids_is_not_passed_off_as_the_game():
    game = forty_arcs()
    given = float(sj.measures.polarization(sj.steady_state(game, "degree").opinions))
    with pytest.warns(UserWarning, match="does not allow the present weights"):
        found = sj.intervene(game, "polarization", project=lambda w: np.clip(w, 0, 0.6), openness="degree")
    assert found.values[0] == pytest.approx(given)
    assert found.value > given


def test_the_part_of_a_recruits_gain_that_is_its_own_terms():
    game = plain_game(terminal=0.7)
    found = sj.recruit(game, 2)
    distances = (np.asarray(sj.solve(game).opinions) - float(game.target)) ** 2
    own_terms = (distances[:-1].sum(0) + 0.7 * distances[-1]) / 2
    np.testing.assert_allclose(
        found.initial_loss - found.uncounted_losses, own_terms[found.followers].cumsum()
    )


@pytest.mark.slow
def test_another_cases_results_are_not_put_under_these_ids_in_silence(recwarn):
    opinions = {"a": -1.0, "b": 0.2, "c": 0.5, "d": 1.0, "e": -0.4}
    one, other = (sj.load_game(nx.cycle_graph("abcde"), opinions, [name], horizon=2) for name in "ad")
    changed = sj.intervene(one.game, "polarization", "x0", openness=0.5, steps=2)
    for result in (sj.simulate(one.game, 0.3, 0.5), changed, sj.sensitivity(one.game)):
        one.to_frame(result)
        assert not recwarn
        with pytest.warns(UserWarning, match="not this case's"):
            other.to_frame(result)


def test_a_case_with_the_same_opinions_is_told_by_its_ties(recwarn):
    graph = nx.karate_club_graph()
    words = {"Mr. Hi": -1, "Officer": 1}
    settings = {"words": words, "horizon": 2, "objective": "individual"}  # else nobody opens, on any ties
    one, other = (sj.load_game(graph, "club", ids, **settings) for ids in ([0, 33], [1, 32]))
    np.testing.assert_array_equal(one.game.x0, other.game.x0)
    for result in (sj.solve(one.game), sj.steady_state(one.game, 0.9)):
        one.to_frame(result)
        assert not recwarn
        with pytest.warns(UserWarning, match="ties"):
            other.to_frame(result)
