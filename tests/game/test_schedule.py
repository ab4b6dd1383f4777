"""How often a game updates."""

import pytest
import torch

from cbwlc_torch import Problem, Recipe
from cbwlc_torch.game.schedule import block_length


def game_of(horizon, whole_run=True, **recipe):
    problem = Problem(arms=("a", "b"), horizon=horizon, features=1)
    return Recipe(**recipe).build(problem, whole_run=whole_run)


@pytest.mark.parametrize(
    ("horizon", "rounds", "expected"),
    [
        (100_000, 0, 1),
        (100_000, 2_000, 100),  # a twentieth of the past
        (100_000, 8_000, 200),  # a 500th of the horizon
        (100_000, 50_000, 1_000),  # a fiftieth of the past, once that is more
        (100_000, 99_840, 10),  # a sixteenth of the rest
        (1_100_000, 0, 1),
        (1_100_000, 64, 64),  # with a head start of 10,000, blocks at first double
        (1_100_000, 5_000, 750),
    ],
)
def test_block_lengths_by_hand(horizon, rounds, expected):
    assert block_length(game_of(horizon).setup, rounds, horizon - rounds) == expected


def steps_after_100_rounds(game):
    arm = torch.arange(100) % 2
    game.study(torch.zeros(100, 1), arm, arm[:, None].double())
    oracle = game.oracle.members[0]
    return int(oracle.steps + oracle.credit)  # taken, or owed


def test_only_a_long_whole_run_trains_less_at_first():
    # 1000 ln(1 + 100 / 1000) = 95.3, and 1000 ln(1 + 100 / 11000) = 9.05
    assert steps_after_100_rounds(game_of(1_100_000)) == 9
    assert steps_after_100_rounds(game_of(100_000)) == 95
    assert steps_after_100_rounds(game_of(1_100_000, whole_run=False)) == 95
    assert steps_after_100_rounds(game_of(1_100_000, preset="drifting")) == 95
