"""`intervene` with a count, new ties or a fixed total, against NumPy, SciPy and brute force."""

import csv
import itertools

import networkx as nx
import numpy as np
import pytest
import scipy.optimize
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import stackjax as sj

CLUB = nx.Graph(nx.karate_club_graph().edges)
SIDES = np.array([-1.0 if side == "Mr. Hi" else 1.0 for _, side in nx.karate_club_graph().nodes(data="club")])
SIZE = 8


def karate():
    return sj.Game(sj.Network.from_matrix(nx.to_numpy_array(CLUB, range(34))), SIDES)


def by_degree(A, x0):
    return np.linalg.solve(np.diag(1 + A.sum(1)) - A, x0)


def polarization(x):
    return len(x) * x.var()


def matrix_of(network):
    A = np.zeros((network.n_regular, network.n_regular + network.n_leaders))
    np.add.at(
        A,
        tuple(map(network.by_edge, (network.listeners, network.speakers))),
        network.by_edge(network.weights),
    )
    return A


def small_case(seed):
    A = nx.to_numpy_array(nx.connected_watts_strogatz_graph(SIZE, 4, 0.5, seed=seed))
    x0 = np.random.default_rng(seed).uniform(-1, 1, SIZE)
    return A, x0, sj.Game(sj.Network.from_matrix(A), x0)


@pytest.mark.parametrize(
    ("members", "mean"), [({2}, -0.06783598), ({2, 33}, -0.10327499), ({2, 8, 33}, -0.13434528)]
)
def test_the_most_useful_openness_in_the_karate_club(members, mean):
    found = sj.intervene(
        karate(), "mean_final", "openness", count=len(members), bounds=(0.1, 0.9), openness=0.6
    )
    assert (found.values[0], found.value) == pytest.approx((-0.02274555, mean), abs=1e-8)
    assert set(np.flatnonzero(found.after != found.before)) == members
    assert found.reason == "converged"


def test_the_most_useful_new_ties_in_the_karate_club():
    options = {"new_ties": list(nx.non_edges(CLUB)), "openness": "degree", "symmetric": True}
    one, two = (sj.intervene(karate(), "polarization", count=count, **options) for count in (1, 2))
    assert (one.values[0], one.value) == pytest.approx((12.19163014, 10.41592756), abs=1e-8)
    assert {(row["listener"], row["speaker"], row["after"]) for row in one.top_changes()} == {
        (16, 29, 1),
        (29, 16, 1),
    }
    assert two.value <= 9.0341432 + 1e-7
    assert len(two.game.network.by_edge(two.after)) == 2 * (78 + 2)  # the others are gone again
    assert polarization(by_degree(matrix_of(two.game.network), SIDES)) == pytest.approx(two.value, rel=1e-9)


def ties_problem(A, x0, game):
    pairs = [pair for pair in itertools.combinations(range(SIZE), 2) if not A[pair]]

    def objective(chosen, values):
        more = np.zeros_like(A)
        more[tuple(np.array(pairs)[list(chosen)].T)] = values
        return polarization(by_degree(A + more + more.T, x0))

    options = {"new_ties": "all", "symmetric": True, "openness": "degree"}
    return objective, len(pairs), (0, 1), sj.intervene(game, "polarization", count=3, **options)


def opinions_problem(A, x0, game):
    def objective(chosen, values):
        changed = x0.copy()
        changed[list(chosen)] = values
        return polarization(by_degree(A, changed))

    found = sj.intervene(game, "polarization", "opinions", count=3, bounds=(-1, 1), openness="degree")
    return objective, SIZE, (-1, 1), found


def openness_problem(A, x0, game):
    def objective(chosen, values):
        y = np.full(SIZE, 0.6)
        y[list(chosen)] = values
        return np.linalg.solve(np.eye(SIZE) - (y / A.sum(1))[:, None] * A, (1 - y) * x0).mean()

    found = sj.intervene(game, "mean_final", "openness", count=3, bounds=(0.1, 0.9), openness=0.6)
    return objective, SIZE, (0.1, 0.9), found


@pytest.mark.parametrize("problem", [ties_problem, opinions_problem, openness_problem])
@pytest.mark.slow
def test_it_finds_what_brute_force_does_and_never_trails_the_greedy_choice(problem):
    optimal = 0
    for seed in range(10):
        objective, candidates, bounds, found = problem(*small_case(seed))

        def least(chosen, objective=objective, bounds=bounds):
            start = min(itertools.product(bounds, repeat=3), key=lambda values: objective(chosen, values))
            return scipy.optimize.minimize(
                lambda values: objective(chosen, values), start, bounds=[bounds] * 3, tol=1e-12
            ).fun

        best = min(map(least, itertools.combinations(range(candidates), 3)))
        assert found.value >= best - 1e-6
        optimal += found.value <= best + 1e-7
        greedy = {}
        for _ in range(3):
            trials = [greedy | {new: end} for new in range(candidates) if new not in greedy for end in bounds]
            greedy = min(trials, key=lambda trial: objective(trial, list(trial.values())))
        assert found.value <= objective(greedy, list(greedy.values())) + 1e-10
    assert optimal >= 9


@pytest.mark.parametrize("norm", [1, 2])
def test_a_budget_is_shared_among_the_chosen(norm):
    A, x0, game = small_case(0)
    mask = np.arange(SIZE) != 3

    def least(chosen):
        def objective(parts):
            changed = x0.copy()
            changed[list(chosen)] += parts[:2] - parts[2:]
            return polarization(by_degree(A, changed))

        spending = {"type": "ineq", "fun": lambda parts: 0.8**norm - np.sum(parts**norm)}
        return scipy.optimize.minimize(
            objective, np.zeros(4), bounds=[(0, 1)] * 4, constraints=spending, tol=1e-14
        ).fun

    found = sj.intervene(game, "polarization", "x0", 0.8, count=2, norm=norm, mask=mask, openness="degree")
    assert found.value == pytest.approx(
        min(map(least, itertools.combinations(np.flatnonzero(mask), 2))), 1e-6
    )
    assert found.spent <= 0.8 + 1e-12
    assert np.count_nonzero(found.after != found.before) <= 2


def test_a_fixed_total_gives_the_optimum_of_musco_musco_and_tsourakakis():
    A, x0, _ = small_case(1)
    listeners, speakers = np.nonzero(1 - np.eye(SIZE))
    game = sj.Game(sj.Network.from_edges(listeners, speakers, A[listeners, speakers], SIZE, 0), x0)

    def index(game):
        x = sj.steady_state(game, "degree").opinions
        return sj.measures.polarization(x) + sj.measures.edge_disagreement(game.network, x)

    def by_scipy(weights):
        return (x0 - x0.mean()) @ by_degree(scipy.spatial.distance.squareform(weights), x0 - x0.mean())

    start = A[np.triu_indices(SIZE, 1)]
    total = {"type": "eq", "fun": lambda weights: weights.sum() - start.sum()}
    best = scipy.optimize.minimize(
        by_scipy, start, bounds=[(0, None)] * len(start), constraints=total, tol=1e-14
    )
    found = sj.intervene(game, index, budget=np.inf, keep_total=True, symmetric=True)
    assert found.value == pytest.approx(best.fun, rel=1e-6)
    assert found.after.sum() == pytest.approx(A.sum(), rel=1e-10)

    rewired = sj.intervene(game, index, count=2, bounds=(0, 1), keep_total=True, symmetric=True)
    moves = itertools.product(*(np.eye(len(start))[start == weight] for weight in (0, 1)))
    assert rewired.value <= min(by_scipy(start + new - cut) for new, cut in moves) + 1e-9
    assert rewired.after.sum() == pytest.approx(A.sum(), rel=1e-10)
    assert np.count_nonzero(rewired.after != rewired.before) == 4


def test_a_new_tie_to_a_leader_is_valued_on_the_run():
    W = np.array([[0, 1, 0, 1, 0], [1, 0, 1, 0, 0], [0, 1, 0, 1, 1.0]])
    game = sj.Game(sj.Network.from_matrix(W), [0.8, 0.5, -0.2], [-1, 1], horizon=4, Q=1, R=0.5, epsilon=0.1)
    pairs = [(0, 4), (1, 3), (1, 4), (2, 0)]

    def cost_with(pair):
        more = W.copy()
        more[pair] = 1
        return sj.solve(game.replace(network=sj.Network.from_matrix(more))).leader_cost

    found = sj.intervene(game, "leader_cost", count=1, new_ties=pairs, mask=[1, 0, 1, 1])
    assert found.value <= min(map(cost_with, pairs[:1] + pairs[2:])) + 1e-9
    assert found.value == pytest.approx(float(sj.solve(found.game).leader_cost), rel=1e-9)
    assert matrix_of(found.game.network)[1, 3] == 0
    np.testing.assert_array_equal(matrix_of(found.game.network)[W > 0], 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0, "budget": 1}, "count must be"),
        ({"count": -2, "budget": 1}, "count must be"),
        ({"count": 1.5, "budget": 1}, "count must be"),
        ({"count": 79, "budget": 1, "symmetric": True}, "only 78 values or edges"),
        ({"count": 2}, "give budget=, or finite bounds"),
        ({"count": 2, "budget": 1, "keep_degrees": True}, "cannot go with keep_degrees"),
        ({"count": 1, "budget": 1, "keep_total": True}, "one weight alone"),
        ({"new_ties": [(0, 9), (0, 1)]}, r"1 of the pairs have one; the first is \(0, 1\)"),
        ({"count": 1, "bounds": (1, 0)}, "1 is above 0"),
        ({"new_ties": [(3, 3)]}, "names one agent twice"),
        ({"new_ties": [(0, 34)]}, "from 0 to 33"),
        ({"new_ties": ([0, 0, 0], [9, 14, 15])}, r"shape \(2, 3\)"),
        ({"new_ties": [(0, 9)], "keep_total": True}, "with a weight of 0"),
        ({"new_ties": [(0, 9)], "what": "opinions"}, "weights only"),
    ],
)
def test_what_cannot_be_posed_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sj.intervene(karate(), "polarization", openness="degree", **options)


@pytest.mark.slow
def test_the_command_adds_ties_by_their_ids(stackjax, tmp_path):
    (tmp_path / "edges.csv").write_text("".join(f"m{a},m{b}\n" for a, b in CLUB.edges))
    (tmp_path / "sides.csv").write_text("id,opinion\n" + "".join(f"m{i},{x}\n" for i, x in enumerate(SIDES)))
    (tmp_path / "pairs.csv").write_text("source,target\nm29,m16\nm0,m9\nm4,m5\n")
    command = "intervene edges.csv --opinions sides.csv --openness degree --symmetric --count 1 --new-ties"
    for pairs in ("all", "pairs.csv"):
        out, _ = stackjax(f"{command} {pairs} --out found --overwrite")
        assert "12.1916 at first, 10.4159 after" in out
        with (tmp_path / "found/changes.csv").open(encoding="utf-8-sig") as file:
            assert {row["listener"] for row in csv.DictReader(file)} == {"m16", "m29"}
    assert "only 3 values" in stackjax(f"{command} pairs.csv --count 4", status=2)[1]


@pytest.mark.slow
def test_the_picture_before_the_change_lacks_the_new_ties():
    found = sj.intervene(karate(), "polarization", count=1, new_ties=[(16, 29)], openness="degree")
    ax = sj.plots.network(found.game, SIDES, Figure().subplots(), changed=found, before=SIDES)
    drawn = [len(each.get_segments()) for each in ax.collections if isinstance(each, LineCollection)]
    assert drawn == [78, 79, 1]
