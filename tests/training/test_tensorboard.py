from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from cbwlc_torch import Problem, Setup, oracles

SMALL = "env=knapsacks", "horizon=200", "model.effort=30"


def test_a_sweeps_runs_are_named_by_what_differs_and_their_folders_stay(cbwlc):
    swept = "seed=3", "primal.greed=10,20"
    result = cbwlc("train", "-m", *SMALL, *swept, "hydra.sweep.dir=sweep")
    assert "tensorboard --logdir" in result.out
    named = sorted(Path("sweep/tensorboard").iterdir())
    assert [folder.name for folder in named] == ["primal.greed=10 #0", "primal.greed=20 #1"]
    events, numbered = (EventAccumulator(str(f)).Reload() for f in (named[1], "sweep/1"))
    assert events.Scalars("reward/mean") == numbered.Scalars("reward/mean")

    first = sorted(events.Tags()["scalars"])[:3]
    assert first == ["0_overview/1_reward", "0_overview/2_regret", "0_overview/3_spent_iron"]
    assert events.Scalars(first[1]) == events.Scalars("regret/total")
    assert 0 < events.Scalars("loss/training")[-1].value < 1
    (config,) = events.Tensors("config/text_summary")
    assert b"\n      greed: 20\n" in config.tensor_proto.string_val[0]
    described = events.PluginTagToContent("hparams")[metadata.EXPERIMENT_TAG]
    columns = metadata.parse_experiment_plugin_data(described).hparam_infos
    assert [column.name for column in columns if column.differs] == ["primal.greed"]


def test_the_training_loss_of_a_fair_coin_is_log_two():
    oracle = oracles.MLP(Setup(Problem(("a",), 1000)), effort=5)
    assert oracle.training_loss() is None
    flips = (torch.arange(960) % 2).double()[:, None]
    oracle.learn(torch.zeros(960, 0), torch.zeros(960, dtype=torch.int64), flips)
    assert oracle.training_loss() == pytest.approx(0.693, abs=0.05)
