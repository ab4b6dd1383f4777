"""Pages under hard caps by campaign, beside a plain list of what was shown."""

import itertools

import pytest
from faults import failing_at
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from cbwlc_torch import Bandit, BudgetExhausted, StoreUnavailable

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
names = map(str, itertools.count())
PRICES = {"a1": 1, "a2": 2, "b1": 1, "b2": 0.5, "c1": 3, "free": 0}
OVERALL = 25


class Pages(RuleBasedStateMachine):
    store = None

    def __init__(self):
        super().__init__()
        self.caps, self.shown, self.pages = {"a": 4, "*": 6}, {}, {}
        by_campaign = {"at_most": self.caps, "per": "candidate.campaign", "hard": True}
        limits = {"usd": [by_campaign, {"at_most": OVERALL, "hard": True}]}
        options = {"model": "means", "store": self.store, "name": next(names)}
        first = Bandit(None, 50, limits, **options)
        self.workers = [first, Bandit(None, 50, limits, **options) if self.store else first]

    def spent(self, campaign=""):
        return sum(PRICES[ad] for ad, _ in self.shown.values() if ad.startswith(campaign))

    def fits(self, ad):
        room = self.caps.get(ad[0], self.caps["*"]) - self.spent(ad[0])
        return not PRICES[ad] or PRICES[ad] <= min(room, OVERALL - self.spent())

    @rule(
        who=st.integers(0, 1),
        point=st.integers(-1, 24),
        ads=st.lists(st.sampled_from(list(PRICES)), min_size=1, unique=True),
        slots=st.integers(1, 4),
        distinct=st.sampled_from([None, "campaign"]),
    )
    def rank(self, who, point, ads, slots, distinct):
        bandit, before = self.workers[who], len(self.shown)
        asked = {"candidates": {ad: {"campaign": ad[0]} for ad in ads}, "id": next(names)}
        asked |= {"known": {"usd": {ad: PRICES[ad] for ad in ads}}, "distinct": distinct}
        try:
            try:
                with failing_at(point):
                    page = bandit.rank({}, slots, **asked)
            except StoreUnavailable:
                entered = bandit.status()["rounds"] - before
                page = bandit.rank({}, slots, **asked)
                assert entered in (0, len(page))
        except BudgetExhausted:
            assert not any(map(self.fits, ads))
            return
        assert self.workers[1 - who].rank({}, slots, **asked) == page
        for choice in page:
            assert choice.arm in ads and self.fits(choice.arm)
            self.shown[choice.id] = choice.arm, {}
            ads = [ad for ad in ads if (ad[0] != choice.arm[0] if distinct else ad != choice.arm)]
        assert len(page) == slots or not any(map(self.fits, ads))

    @rule(who=st.integers(0, 1), place=st.integers(0, 99), key=st.sampled_from([None, "bought", 0]))
    def report(self, who, place, key):
        """0 stands for a cancellation."""
        if not self.shown:
            return
        parts = self.shown[id_ := list(self.shown)[place % len(self.shown)]][1]
        if key != 0:
            self.workers[who].learn(id_, parts.setdefault(key, place), key=key)
        elif not parts:
            self.workers[who].cancel(id_)
            del self.shown[id_]

    @rule(who=st.integers(0, 1), campaign=st.sampled_from("abc"), cap=st.sampled_from([0, 5, 12]))
    def update(self, who, campaign, cap):
        self.caps = self.caps | {campaign: cap}
        self.workers[who].update({"usd": {"at_most": {campaign: cap}, "per": "candidate.campaign"}})

    @invariant()
    def the_books_agree(self):
        rewards = [sum(parts.values()) for _, parts in self.shown.values() if parts]
        for worker in self.workers:
            status = worker.status()
            overall, by_campaign = status["limits"]
            assert (status["rounds"], overall["used"]) == (len(self.shown), self.spent())
            assert status["mean_reward"] == pytest.approx(sum(rewards) / max(len(rewards), 1))
            for campaign in "abc":
                own = by_campaign["by_group"].get(campaign, {"used": 0})
                assert own["used"] == self.spent(campaign)

    def teardown(self):
        for worker in self.workers:
            worker.close()


def run(store, examples):
    quick = {"phases": [Phase.generate], "suppress_health_check": list(HealthCheck)}
    chosen = settings(max_examples=examples, stateful_step_count=40, **quick)
    run_state_machine_as_test(type("Pages", (Pages,), {"store": store}), settings=chosen)


def test_in_memory():
    run(None, 12)


def test_on_a_store(store):
    run(store, 5)
