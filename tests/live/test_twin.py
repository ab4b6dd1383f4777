"""A live choice in plain floats is the one that the tensors would give."""

import copy
import warnings

import numpy as np
import pytest

from cbwlc_torch import Bandit, CbwlcWarning
from cbwlc_torch.live import drawing
from cbwlc_torch.oracles.neural import kernel

ARMS = ["none", "small", "large"]
CASES = {
    "a learned cap": {"limits": {"usd": {"mean_at_most": 0.5}}},
    "a hard cap and a null arm": {
        "limits": {"usd": {"at_most": 400, "hard": True}},
        "ranges": {"usd": (0, 2)},
        "null_arm": "none",
    },
    "a price list": {
        "limits": {"usd": {"at_most": 400}},
        "prices": {"usd": {"none": 0, "small": 0.4, "large": 1}},
    },
    "an objective": {"limits": {"reward": {"mean_at_least": 0.4}}, "objective": "-usd"},
    "a holdout": {"limits": {"usd": {"mean_at_most": 0.5}}, "holdout": 0.3},
    "a linear model": {"limits": {"usd": {"mean_at_most": 0.5}}, "model": "linear"},
    "no neighbours": {"limits": {"usd": {"at_most": 400}}, "model": {"neighbours": 0}},
}
pytestmark = pytest.mark.skipif(kernel.LIBRARY is None, reason="the kernel was not built")


def report(bandit, choice, x, rng, is_listed):
    place = ARMS.index(choice.arm)
    usd = place and (0, 0.4, 1)[place] * (1 if is_listed else rng.uniform(0.5, 1.5))
    bandit.learn(choice.id, float(rng.random() < place * x / 2), {"usd": usd})


@pytest.mark.parametrize("case", CASES)
def test_both_ways_give_the_same_arm_chance_and_hold(case, monkeypatch):
    twin, compared = drawing.in_floats, []

    def both(player, block):
        asked, view = block.asked, block.view
        generator = player.game.primal.generator
        before = generator.get_state()
        if (fast := twin(player, block)) is not None:
            generator.set_state(before)
            request = drawing.request_for(player, block)
            plain = drawing._in_tensors(player, request, view.terms)
            assert fast.arms == plain.arms and fast.allowed == plain.allowed
            assert fast.probabilities == pytest.approx(plain.probabilities, rel=5e-3)
            np.testing.assert_allclose(fast.predicted, plain.predicted, atol=2e-4)
            if view.terms.holdout:
                np.testing.assert_allclose(fast.chances, plain.chances, rtol=5e-3)
            compared.append((len(asked), bool(view.awaited)))
        return fast

    monkeypatch.setattr(drawing, "in_floats", both)
    bandit, rng = Bandit(ARMS, 2000, **CASES[case]), np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=CbwlcWarning):
        for step in range(80):
            contexts = [{"x": rng.random(), "kind": str(rng.integers(3))} for _ in range(4)]
            allowed = ["none", "small"] if step % 5 == 4 else None
            first = bandit.choose(contexts[0], allowed, control="small")
            others = bandit.choose_many(contexts[1:], allowed, control="small")
            for choice, context in zip([first, *others], contexts, strict=True):
                report(bandit, choice, context["x"], rng, "prices" in CASES[case])
    assert {(1, False), (3, True)} <= set(compared) and len(compared) > 80


def test_a_copy_of_the_twin_reads_its_own_weights():
    bandit = Bandit(ARMS, 2000, model={"neighbours": 0})
    for step in range(30):
        bandit.learn(bandit.choose({"x": step}).id, step % 2)
    oracle = bandit._worker.player.game.oracle.members[0]
    contexts = np.ones((1, oracle.features), np.float32)
    expected = oracle.forecast_arrays(contexts)
    twin = copy.deepcopy(oracle._twin)
    oracle._readout.learned.weights.fill_(np.nan)
    np.testing.assert_array_equal(twin(contexts), expected)
