"""Images, frozen parts, and text without spaces."""

import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from cbwlc_torch import Bandit, Recipe, Run
from cbwlc_torch.core.inputs import Input
from cbwlc_torch.envs import LabelsEnv, Synthetic
from cbwlc_torch.live.chats import described
from cbwlc_torch.oracles.neural import frozen
from cbwlc_torch.oracles.neural.frozen import Remembered


@pytest.mark.parametrize(("preset", "shape"), [("none", (1, 6, 6)), ("neural_ts", (6, 6, 3))])
def test_the_built_in_models_learn_from_images(preset, shape):
    draw = torch.Generator().manual_seed(0)
    label = torch.randint(2, (300,), generator=draw)
    images = torch.rand(300, *shape, generator=draw) + label.view(-1, 1, 1, 1)
    summary = Run(LabelsEnv(path=TensorDataset(images, label)), Recipe(preset=preset)).play()
    assert summary["mean_reward"] > 0.75


def test_a_frozen_encoder_sees_each_input_once():
    encoded = []

    class Router(nn.Sequential):
        def __init__(self, out_features):
            encoder = nn.EmbeddingBag(50, 16).requires_grad_(False)
            encoder.register_forward_hook(lambda _, __, output: encoded.append(len(output)))
            super().__init__(encoder, nn.Linear(16, out_features))

    tokens = torch.randint(50, (200, 6), generator=torch.Generator().manual_seed(0))
    Run(LabelsEnv(path=TensorDataset(tokens, tokens[:, 0] % 2)), Recipe(model=Router)).play()
    assert 200 <= sum(encoded) < 3 * 200  # the first batches, of one row alone, are not kept


def test_a_part_that_mixes_its_rows_is_not_remembered():
    rows, remembered = torch.arange(6.0).view(3, 2), Remembered()
    for some in (rows, rows[1:]):
        assert torch.equal(remembered(lambda x: x - x.mean(0), some), some - some.mean(0))


def test_a_part_in_eval_mode_keeps_its_weights():
    starts = []

    class Pretrained(nn.Sequential):
        def __init__(self, in_features, out_features):
            super().__init__(nn.Linear(in_features, 8).eval(), nn.Linear(8, out_features))
            starts.extend(layer.weight.detach().clone() for layer in self)

    (run := Run(Synthetic(horizon=100), Recipe(model=Pretrained))).play()
    network = run.game.oracle.members[0].network
    assert [torch.equal(a.weight, b) for a, b in zip(network, starts, strict=True)] == [True, False]


def test_prompts_without_spaces_are_routed_by_their_words():
    draw, bandit, right = random.Random(0), Bandit(["small", "large"], 400), []
    for _ in range(400):
        is_hard, words = (
            draw.random() < 0.5,
            draw.sample(["麻烦", "现在", "看看", "材料", "回复"], 5),
        )
        words.insert(draw.randrange(6), "证明" if is_hard else "天气")
        choice = bandit.choose("".join(words))
        right.append((choice.arm == "large") == is_hard)
        bandit.learn(choice.id, float(right[-1]))
    assert sum(right[200:]) > 170


def test_a_chat_that_ends_in_yes_keeps_its_task():
    turns = ("user", "prove that seven is prime"), ("assistant", "Now?"), ("user", "yes")
    chat = [{"role": role, "content": text} for role, text in turns]
    assert described(chat)["prompt"] == "prove that seven is prime yes"


def test_a_part_that_is_named_wins_over_the_presets():
    assert Recipe(preset="linucb").model == "linear"
    recipe = Recipe(preset="lincbwk", model="mlp", budget="paced")
    assert (recipe.model, recipe.primal, recipe.budget) == ("mlp", "ucb", "paced")


def token_rows(count, beside=False):
    """The label is whether one of three words occurs, anywhere."""
    rng = np.random.default_rng(0)
    tokens, label = rng.integers(10, 200, (count, 8)), rng.integers(2, size=count)
    tokens[label == 1, rng.integers(8, size=label.sum())] = rng.choice([50, 120, 190], label.sum())
    label = np.isin(tokens, [50, 120, 190]).any(1).astype(int)
    table = {"text": tokens, "label": label} | ({"x": rng.random(count)} if beside else {})
    return LabelsEnv(path=table, label="label", types={"text": "raw"})


@pytest.mark.parametrize("beside", [False, True])
def test_the_default_reads_tokens_and_doubts_some_more_than_others(beside):
    (run := Run(env := token_rows(1200, beside))).play()
    shown = env.contexts[torch.arange(1200)].clone()
    assert run.summary()["mean_reward"] > 0.75
    if beside:
        shown[:, env.problem.inputs[0].places.stop :] = 0
    errors = run.game.oracle.uncertainty(shown)[:, 0, 0]
    assert errors.max() > 1.3 * errors.min()


def test_standard_errors_are_larger_on_a_kind_of_image_that_is_new():
    generator = torch.Generator().manual_seed(0)
    images, label = torch.rand(300, 1, 6, 6, generator=generator) / 5, torch.arange(300) % 2
    images[torch.arange(300), 0, label] += 1
    (run := Run(LabelsEnv(path=TensorDataset(images, label)))).play()
    known, new = (run.game.oracle.uncertainty(x.flatten(1)) for x in (images, images.mT))
    assert new.median() > 2 * known.median()


def test_tokens_beside_other_columns_reach_a_network_as_integers_if_it_takes_a_dict():
    kinds = set()

    class Reader(nn.Linear):
        def forward(self, given):
            kinds.add(given["text"].dtype)
            return super().forward(given["features"])

    Run(token_rows(30, beside=True), Recipe(model=Reader)).play()
    assert kinds == {torch.int64}
    flat = Run(token_rows(30, beside=True), Recipe(model=nn.Linear))
    assert flat.game.oracle.members[0].network.network.in_features == flat.game.problem.features


def test_a_model_from_before_tokens_were_read_predicts_as_it_did(monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(Input, "is_tokens", False)
        (old := Run(env := token_rows(100, beside=True), Recipe({"track_errors": False}))).play()
    new, shown = Run(env, Recipe({"track_errors": False})).game, env.contexts[torch.arange(9)]
    new.load_state_dict(old.game.state_dict())
    assert torch.equal(new.oracle.predict(shown), old.game.oracle.predict(shown))


@pytest.mark.parametrize(
    ("options", "moves"),
    [({"optimizer": torch.optim.AdamW}, False), ({"rates": {"0": 0.01}}, True)],
)
def test_a_part_in_eval_mode_moves_only_if_it_is_given_a_rate(options, moves):
    def network(in_features, out_features):
        return nn.Sequential(nn.Linear(in_features, 8).eval(), nn.Linear(8, out_features))

    run = Run(Synthetic(horizon=100), Recipe({"network": network} | options))
    before = (weight := run.game.oracle.members[0].network[0].weight).detach().clone()
    run.play()
    assert torch.equal(weight, before) != moves


def test_a_frozen_part_forgets_its_outputs_when_it_gets_other_weights():
    def network():
        own = nn.Sequential(nn.Linear(2, 2).requires_grad_(False), nn.Linear(2, 1))
        frozen.mark_frozen_parts(own)
        return frozen.remembering(own)

    rows, used, other = torch.eye(2), network(), network()
    used(rows)
    used.load_state_dict(other.state_dict())
    assert torch.allclose(used(rows), other(rows))


def test_a_raw_number_beside_tokens_is_learned_from():
    rng = np.random.default_rng(0)
    table = {
        "text": rng.integers(1, 9, (400, 4)),
        "x": (x := rng.normal(size=400)),
        "y": 1 * (x > 0),
    }
    env = LabelsEnv(path=table, label="y", types={"text": "raw", "x": "raw"})
    assert Run(env).play()["mean_reward"] > 0.75
