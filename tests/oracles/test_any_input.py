"""Images, frozen parts, and text without spaces."""

import random

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from cbwlc_torch import Bandit, Recipe, Run
from cbwlc_torch.envs import LabelsEnv, Synthetic
from cbwlc_torch.live.chats import described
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
