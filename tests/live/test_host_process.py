"""A Bandit lives in someone else's process, with that process's settings."""

import zoneinfo
from importlib.metadata import requires
from unittest import mock

import pytest
import torch

from cbwlc_torch import Bandit, Policy
from cbwlc_torch.game.recipe import BUILT_IN
from cbwlc_torch.resources import resolve


@pytest.fixture
def in_float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def chances(**options):
    ranges = {"reward": (0, 1), "usd": (0, 2)}
    bandit = Bandit(["a", "b"], 300, {"usd": {"at_most": 300}}, ranges=ranges, **options)
    for index in range(40):
        bandit.learn(bandit.choose({"x": index % 7}).id, index % 2, {"usd": index % 3})
    return list(bandit.probabilities({"x": 1}).values())


@pytest.mark.parametrize("model", BUILT_IN["model"])
@pytest.mark.parametrize("features", [None, {"arm": ["a", "b"], "size": [1, 2]}])
def test_a_default_type_of_float64_changes_no_choice(model, features, request):
    expected = chances(model=model, arm_features=features)
    request.getfixturevalue("in_float64")
    assert chances(model=model, arm_features=features) == pytest.approx(expected, abs=1e-4)


def test_a_users_network_and_a_whole_run_work_under_float64(in_float64, train):
    assert sum(chances(model={"network": torch.nn.Linear})) == pytest.approx(1)
    train("env=thornton", "model.effort=50", "logger=none")
    assert len(Policy("run").decide(resolve("bundled:thornton.csv")).rows) > 2000


@pytest.mark.parametrize("model", ["mlp", {"network": torch.nn.Linear}], ids=["ours", "own"])
def test_the_applications_generators_are_left_alone(model):
    before = torch.get_rng_state()
    with mock.patch("torch.cuda.manual_seed_all") as seed_gpus:
        chances(model=model)
    assert (seed_gpus.call_count, torch.equal(before, torch.get_rng_state())) == (0, True)


def test_time_zones_need_no_system_data():
    assert "tzdata" in requires("cbwlc-torch")
    zoneinfo.reset_tzpath([])
    zoneinfo.ZoneInfo.clear_cache()
    try:
        assert Bandit(["a"], period="month", timezone="Asia/Tokyo").choose().arm == "a"
    finally:
        zoneinfo.reset_tzpath()
