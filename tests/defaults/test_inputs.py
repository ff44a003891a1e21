"""What users hand over is copied, and is never read by position against its labels or as another scale."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import stackjax as sj
from tests.games import known_game

GAME = known_game()
LIKERT = sj.Game(GAME.network, x0=[6, 5, 3], v0=[1, 7], horizon=4)
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (lambda values: GAME.replace(x0=values), (3,)),
        (lambda values: sj.vary(GAME, R=values), (2,)),
        (lambda values: sj.vary(GAME, x0=values), (2, 3)),
        (lambda values: sj.vary(GAME, leader_bounds=(-9, values)), (2,)),
        (lambda values: sj.vary(GAME, R=[1, 2]).replace(epsilon=values), (3,)),
        (lambda values: sj.Network.from_matrix(values), (3, 5)),
        (lambda values: GAME.network.with_weights(values), (7,)),
        (lambda values: sj.World(noise=values, confidence=values), (3,)),
        (lambda values: sj.World(poll_noise=values), ()),
        (sj.policies.proportional, (2,)),
        (sj.policies.scattered, ()),
        (lambda values: sj.Study(GAME, 1, parameters={"x0": values}).parameters, (3,)),
    ],
)
def test_an_object_owns_its_values(make, shape):
    values = np.full(shape, 0.5)
    made = make(values)
    before = jax.tree.map(np.array, made)
    values[...] = 9
    jax.tree.map(np.testing.assert_array_equal, made, before)


def test_a_loss_owns_its_observations():
    observed = np.array(sj.solve(GAME).opinions)
    loss = sj.losses.fit_to(observed)
    observed += 1
    assert loss(sj.solve(GAME)) == 0


@pytest.mark.parametrize("world", [None, sj.World(polled=2, delay=1, model=sj.policies.scattered(0.5))])
def test_a_state_can_be_donated(world):
    game = known_game()
    advance = jax.jit(lambda state: sj.step(game, state, jnp.zeros(2), world, KEY)[0], donate_argnums=0)
    advance(sj.reset(game, world=world, key=KEY))
    assert sj.simulate(game).leader_cost == sj.simulate(GAME).leader_cost


WAVES = np.array(sj.simulate(GAME, openness=0.4).opinions)


@pytest.mark.parametrize(
    "call",
    [
        lambda series: GAME.replace(x0=series),
        lambda series: sj.vary(GAME, R=series),
        lambda series: sj.vary(GAME, x0=[series, series]),
        lambda series: sj.World(noise=series),
        lambda series: sj.Network.from_edges([0, 1, 2], [1, 2, 3], series, 3, 1),
        lambda series: sj.Network.from_edges((10 * series).astype(int) - 1, [1, 2, 3], [1, 1, 1], 3, 1),
        lambda series: sj.steady_state(GAME, series),
        lambda series: sj.simulate(GAME, openness=series),
        lambda series: sj.measures.edge_disagreement(GAME.network, series),
        lambda series: sj.intervene(GAME, "polarization", "x0", 0.1, mask=series, openness=0.5, steps=2),
        lambda series: sj.fit(GAME, WAVES, "openness", covariates=series, shuffles=0),
        lambda series: sj.fit([GAME] * 3, [WAVES] * 3, "openness", clusters=series, shuffles=0),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_labels_are_refused_where_no_ids_are_known(call):
    call(pd.Series([0.1, 0.2, 0.3]))
    for index in ([2, 0, 1], list("abc"), [1, 2, 3]):
        with pytest.raises(ValueError, match=r"labels.*to_numpy"):
            call(pd.Series([0.1, 0.2, 0.3], index))


def test_labels_that_settle_the_order_are_taken():
    W = pd.DataFrame([[0, 1, 0, 1, 0], [1, 0, 1, 0, 0], [0, 1, 0, 1, 1]], list("abc"), list("abcLM"))
    expected = GAME.network.to_scipy().toarray()
    np.testing.assert_array_equal(sj.Network.from_matrix(W).to_scipy().toarray(), expected)
    with pytest.raises(ValueError, match="labels"):
        sj.Network.from_matrix(W[list("LMabc")])
    edges = pd.DataFrame(np.argwhere(expected), columns=["a", "b"]).assign(w=1.0)[::-1]
    network = sj.Network.from_edges(edges.a, edges.b, edges.w, 3, 2)
    np.testing.assert_array_equal(network.to_scipy().toarray(), expected)


def test_a_grid_of_one_string_is_refused():
    for value in ("125", "blocks", 125):
        with pytest.raises(ValueError, match="list of values"):
            sj.Grid(value)


STEERING = {
    "solve": sj.solve,
    "under grad": lambda game: jax.grad(lambda R: sj.solve(game.replace(R=R)).leader_cost)(1.0),
    "a sweep": lambda game: sj.solve_batch(sj.vary(game, R=[1, 2])),
    "a stack": lambda game: sj.solve_batch(sj.stack([GAME.replace(target=0.1), game])),
    "a list": lambda game: sj.solve_batch([GAME, game]),
    "anticipate": sj.anticipate,
    "followers who choose": sj.simulate,
    "a policy": lambda game: sj.simulate(game, sj.policies.proportional(1.0), openness=0.5),
    "step": lambda game: sj.step(game, sj.reset(game), [0, 0]),
    "Study": lambda game: sj.Study(game, 2, parameters={"R": sj.Grid([1, 2])}),
    "a study's second game": lambda game: sj.Study([GAME, game], 2).game(1),
    "sensitivity": sj.sensitivity,
    "tune": lambda game: sj.tune(game, "leader_cost", ["R"]),
    "train": lambda game: sj.train(sj.policies.proportional(0.0), game),
    "recruit": lambda game: sj.recruit(game, 1),
    "intervene": lambda game: sj.intervene(game, "leader_cost"),
    "a steady distance": lambda game: sj.intervene(game, "target_distance", openness=0.5),
    "fit": lambda game: sj.fit(game, WAVES + 4, ["R"]),
}


@pytest.mark.parametrize("call", STEERING)
def test_nobody_steers_towards_a_target_that_was_never_given(call):
    with pytest.raises(ValueError, match=r"no target was given.*from 1 to 7.*target="):
        STEERING[call](LIKERT)


def test_what_needs_no_target_runs_without_one():
    assert LIKERT.target == 0
    assert sj.steady_state(LIKERT, 0.5).converged
    assert sj.simulate(LIKERT, openness=0.5).converged
    assert sj.simulate(LIKERT, lambda seen: 4 - seen.opinions[:2], openness=0.5).converged
    aiming = LIKERT.replace(openness=0.5, aims=4)
    np.testing.assert_allclose(sj.solve(aiming).opinions, sj.solve(aiming.replace(target=4)).opinions)
    assert sj.Study([LIKERT], 2, parameters={"target": sj.Grid([0, 4])}).game(1).target == 4


def test_a_given_target_stays_given():
    given = LIKERT.replace(target=0)
    assert jax.tree.structure(given) == jax.tree.structure(LIKERT)
    for game in (given.replace(R=2), jax.jit(lambda game: game)(given), pickle.loads(pickle.dumps(given))):
        assert sj.solve(game).converged
    assert sj.solve_batch(sj.vary(LIKERT, target=[0, 4])).converged.all()


def test_the_commands_ask_for_the_target_by_its_flag(stackjax, tmp_path):
    (tmp_path / "likert.csv").write_text("id,opinion\n007,6\nNA,5\n$\\x$,3\n=L,1\nR,7\n")
    game = "edges.csv --opinions likert.csv --leaders =L,R --horizon 4"
    for command in ("solve", "sensitivity", "tune", "recruit", "intervene", "study --games 1 --out s"):
        said = stackjax(f"{command} {game}", 2)[1]
        assert "--target" in said
        assert "target=" not in said
    stackjax(f"solve {game} --target 0")
    stackjax("settle edges.csv --opinions likert.csv")


SURVEY = "0 1 0 0 1\n1 0 0 1 0\n{0} {0} {1} {0} {0}\n0 0 1 0 1\n1 0 0 0 0\n"


@pytest.mark.parametrize("code", [9, 10, 11, 99, -9, 998])
@pytest.mark.parametrize("on_diagonal", [False, True])
def test_a_row_of_codes_is_refused_until_it_is_settled(code, on_diagonal, tmp_path):
    (path := tmp_path / "wave.dat").write_text(SURVEY.format(code, code * on_diagonal))
    with pytest.raises(
        ValueError, match=rf"{code} \({4 + on_diagonal} times\).*missing=\[{code}\].*missing=\[\]"
    ):
        sj.read_graph(path, signed=True)
    assert sj.read_graph(path, missing=[code]).n_edges == 7
    assert sj.read_graph(path, missing=[], signed=True).matrix[2, 0] == code


def test_which_rows_count_as_codes(stackjax, tmp_path):
    symmetric = np.array([[0, 1, 9, 0], [1, 0, 9, 1], [9, 9, 0, 9], [0, 1, 9, 0]])
    with pytest.raises(ValueError, match=r"9 \(6 times\)"):
        sj.read_graph(symmetric)
    two_codes = np.array([[0, 1, 10, 0], [1, 0, 0, 1], [9, 10, 0, 9], [99, 99, 99, 0]])
    with pytest.raises(ValueError, match=r"9 \(2 times\), 10 \(2 times\)"):
        sj.read_graph(two_codes, missing=[99])
    assert sj.read_graph(two_codes, missing=[99, "none"]).n_edges == 7
    ratings = np.array([[0, 8, 10, 3], [1, 0, 0, 8], [9, 9, 0, 9], [2, 5, 9, 0]])
    assert sj.read_graph(ratings).n_edges == 11
    assert sj.read_graph(10 - 10 * np.eye(4)).n_edges == 6
    (tmp_path / "wave.dat").write_text(SURVEY.format(9, 9))
    assert "--missing none" in stackjax("inspect wave.dat", 2)[1]
    assert stackjax("inspect wave.dat --missing none --json")[0]["n_edges"] == 12


def test_a_readers_error_names_the_argument_in_python(stackjax, tmp_path):
    (tmp_path / "three.txt").write_text("1 2 3\n2 3 1\n3 1 2\n")
    with pytest.raises(ValueError, match=r"edgelist\. In Python, --format is format=$"):
        sj.load_game(tmp_path / "three.txt", "random")
    assert "Python" not in stackjax("inspect three.txt", 2)[1]
