"""Optimisers from optax, with masks and labels, on a policy's own tree."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import stackjax as sj
from stackjax.analysis.optimisers.optax_checks import optimiser_for_policy
from stackjax.numerics.pytrees import partition
from tests.games import known_game


class Affine(equinox.Module):
    gain: jax.Array
    offset: jax.Array
    squash: object

    def __call__(self, seen):
        return self.squash(self.gain * seen.opinions.mean()) + self.offset


POLICY = Affine(jnp.zeros(()), jnp.zeros(2), jnp.tanh)
FROZEN = Affine(False, True, None)
SGD = optax.sgd(0.5)
PARTS = {"train": SGD, "keep": optax.set_to_zero()}
WAYS_TO_FREEZE_THE_OFFSET = {
    "a mask like the policy": optax.chain(SGD, optax.masked(optax.set_to_zero(), FROZEN)),
    "selective_transform": optax.selective_transform(SGD, freeze_mask=FROZEN),
    "labels like the policy": optax.multi_transform(PARTS, lambda _: Affine("train", "keep", None)),
    "labels by name": optax.multi_transform(
        PARTS,
        lambda tree: jax.tree.map_with_path(
            lambda at, _: "keep" if at[0].name == "offset" else "train", tree
        ),
    ),
    "a mask for the flat list": optax.chain(SGD, optax.masked(optax.set_to_zero(), [False, True])),
    "labels for the flat list": optax.multi_transform(PARTS, ["train", "keep"]),
    "a function of the flat list": optax.multi_transform(
        PARTS, lambda w: ["train"] + ["keep"] * (len(w) - 1)
    ),
}


@pytest.mark.parametrize("way", WAYS_TO_FREEZE_THE_OFFSET)
def test_masks_and_labels_freeze_the_part_that_they_name(way):
    weights, frame = partition(POLICY)
    optimizer = optimiser_for_policy(WAYS_TO_FREEZE_THE_OFFSET[way], weights, frame)
    ones = list(map(jnp.ones_like, weights))
    change, _ = optimizer.update(ones, optimizer.init(weights), weights, value=1.0, grad=ones, value_fn=None)
    assert [each.tolist() for each in change] == [-0.5, [0, 0]]


def test_training_moves_only_what_is_not_frozen_and_its_loss_may_take_the_game():
    game = known_game("individual")
    trained = sj.train(
        POLICY,
        game,
        lambda run, game: run.leader_cost / game.R,
        steps=3,
        optimizer=WAYS_TO_FREEZE_THE_OFFSET["selective_transform"],
        games=1,
        test_games=1,
    )
    assert trained.policy.gain != 0
    assert not trained.policy.offset.any()
    np.testing.assert_allclose(trained.losses[0], 2 * sj.simulate(game).leader_cost)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(SGD, 2, 0.5),
        optax.contrib.dpsgd(0.1, 1.0, 0.1, 0),
        optax.contrib.sophia(0.1),
        optax.contrib.sam(SGD, SGD, opaque_mode=True),
        optax.adam,
    ],
    ids=["lookahead", "dpsgd", "sophia", "sam", "not called"],
)
def test_an_optimiser_that_needs_more_than_gradients_is_refused(optimizer):
    message = "cannot be used: lookahead|must be one from optax"
    with pytest.raises(ValueError, match=message):
        sj.train(POLICY, known_game(), optimizer=optimizer)
    with pytest.raises(ValueError, match=message):
        sj.tune(known_game(), "leader_cost", optimizer=optimizer)


def test_labels_that_optax_would_call_are_explained():
    with pytest.raises(ValueError, match="lambda _: labels"):
        sj.train(POLICY, known_game(), optimizer=optax.multi_transform(PARTS, Affine("train", "keep", None)))
