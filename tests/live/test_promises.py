"""Two promises under any mix of calls: a hard cap holds, and an odd request harms no other."""

import contextlib
import itertools
import math

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from cbwlc_torch import Bandit, BudgetExhausted, CbwlcError

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
names = map(str, itertools.count())
RANGES, CAP, TEAM_CAP = {"a": (0, 1), "b": (0, 2)}, 12, 7
TINY = {"hidden": [4], "neighbours": 0, "replay": 200}
ODD = [
    {"vector": [1e30, 0, 0]},
    {"vector": [1e25, -1e25, 1]},
    {"vector": [math.inf, 0, 0]},
    {"vector": 0},
    {"vector": [0.0]},
    {"vector": [[1, 2], [3]]},
    {"x": [1, 2]},
    {"x": 1e30},
    {"tokens": list(range(39_000))},
    {"text": "word " * 5000},
]
which = st.integers(0, 30)


class Service(RuleBasedStateMachine):
    """Each running job truly spends within its most, in keyed charges whose reports may be lost."""

    store = saved = None

    def __init__(self):
        super().__init__()
        limits = {"usd": [{"at_most": CAP}, {"at_most": TEAM_CAP, "per": "team"}]}
        options = {
            "ranges": {"usd": RANGES},
            "budget": "hard_stop",
            "model": TINY,
            "max_waiting": 4,
        }
        self.bandit = Bandit(
            list(RANGES), 50, limits, store=self.store, name=next(names), **options
        )
        self.jobs, self.spent, self.keys = [], {"red": 0, "blue": 0}, itertools.count()

    def start(self, context, most=None):
        top = most and {"usd": dict.fromkeys(RANGES, most)}
        with contextlib.suppress(BudgetExhausted):
            choice = self.bandit.choose(context, most=top)
            assert 0 < choice.probability <= 1
            self.jobs.append([choice.id, context["team"], most or RANGES[choice.arm][1]])

    @rule(team=st.sampled_from(["red", "blue"]), most=st.sampled_from([None, 0.5, 3]))
    def ordinary(self, team, most):
        self.start({"team": team, "x": 1, "vector": np.array([0.1, 0.2, len(self.jobs)])}, most)

    @rule(odd=st.sampled_from(ODD))
    def odd(self, odd):
        with contextlib.suppress(CbwlcError):
            self.start({"team": "red"} | odd, 0.25)

    @rule(n=which, share=st.sampled_from([0.25, 0.5, 1]), is_lost=st.booleans())
    def charge(self, n, share, is_lost):
        if self.jobs:
            id, team, left = job = self.jobs[n % len(self.jobs)]
            job[2] -= left * share
            self.spent[team] += left * share
            if is_lost:  # so the job never learns that it is over
                self.jobs.remove(job)
            else:
                self.bandit.spend(id, {"usd": left * share}, key=next(self.keys))

    @rule(n=which, by_reward=st.booleans())
    def finish(self, n, by_reward):
        if self.jobs:
            id, *_ = self.jobs.pop(n % len(self.jobs))
            self.bandit.spend(id, {"usd": 0}, key="end", last=not by_reward)
            if by_reward:
                self.bandit.learn(id, n % 2)

    @rule(what=st.sampled_from(["forget", "update", "deploy"]))
    def administer(self, what):
        if what == "forget":
            self.bandit.forget(team="red")
        elif what == "update":
            self.bandit.update({"usd": {"at_most": {"green": 1}, "per": "team"}}, resources=["ms"])
        else:
            self.bandit.save(self.saved)
            with contextlib.suppress(CbwlcError):  # it may have met no key yet
                self.bandit.deploy(self.saved)

    @invariant()
    def what_was_truly_spent_keeps_the_caps(self):
        assert sum(self.spent.values()) <= CAP and max(self.spent.values()) <= TEAM_CAP

    @invariant()
    def an_ordinary_request_is_scored(self):
        found = self.bandit.explain({"team": "blue", "x": 1, "vector": [0.1, 0.2, 0.3]})
        assert all(math.isfinite(arm["predicted"]["reward"]) for arm in found.values())
        assert self.bandit._worker.player.game.problem.features < 400

    def teardown(self):
        self.bandit.close()


@pytest.mark.parametrize("is_shared", [False, True])
def test_the_promises_hold(is_shared, tmp_path):
    given = {"store": tmp_path / "s.db" if is_shared else None, "saved": tmp_path / "saved.ckpt"}
    chosen = settings(
        max_examples=4,
        stateful_step_count=70,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(type("Service", (Service,), given), settings=chosen)
