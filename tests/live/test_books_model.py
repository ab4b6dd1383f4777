"""The product and a plain ledger get the same calls, and must then have the same books."""

import itertools
import pickle

import pytest
from faults import failing_at
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test
from plain_ledger import DAY, HOLD_FOR, MONDAY, WEEK, WORST, PlainLedger, Refused

from cbwlc_torch import Bandit, CbwlcError, StoreUnavailable

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
names = map(str, itertools.count())
ids, amounts = st.sampled_from("pqrs"), st.sampled_from([0.0, 0.25, 1.0, 2.5, 3.0])
stated = st.sampled_from([None, 0.5, 2])
teams = st.sampled_from(["red", "Red", "null"])
# Which worker is called, and the point at which its connection first fails, if any.
calls = st.tuples(st.integers(0, 1), st.none() | st.integers(0, 24))


def limits(caps):
    by_team = {team: cap for team, cap in caps.items() if team != "all"}
    return {
        "usd": [
            {"at_most": caps["all"], "period": "day", "hard": True},
            {"at_most": by_team, "per": "team", "period": "day", "hard": True},
            {"at_most": 25},
        ]
    }


class Books(RuleBasedStateMachine):
    store = None

    def __init__(self):
        super().__init__()
        self.plain, self.lag, self.name = PlainLedger({"all": 10, "red": 4, "*": 7}), 0, next(names)
        self.first_caps, self.added = self.plain.caps, 0
        self.workers = [self.opened(), self.opened()] if self.store else [self.opened()] * 2

    def clock(self):
        return self.plain.now + 1800 - self.lag

    def opened(self):
        return Bandit(
            ["a", "b"],
            limits=limits(self.first_caps),
            ranges={"usd": (0, WORST)},
            period="week",
            hold_for=HOLD_FOR,
            model="means",
            clock=self.clock,
            store=self.store,
            name=self.name,
        )

    def both(self, call, product, plain):
        """A call that fails is made again, as a service would."""
        worker, point = self.workers[call[0]], call[1]
        try:
            plain()
        except Refused:
            with pytest.raises(CbwlcError) as refusal:
                product(worker)
            assert not isinstance(refusal.value, StoreUnavailable)
            return
        try:
            with failing_at(-1 if point is None else point):
                product(worker)
        except StoreUnavailable:
            product(worker)

    @rule(
        call=calls,
        id=ids,
        team=teams,
        known=stated,
        most=stated,
        lag=st.booleans(),
        session=st.sampled_from([None, "chat"]),
    )
    def choose(self, call, id, team, known, most, lag, session):
        def product(bandit):
            use, top = (n and {"usd": dict.fromkeys(bandit.arms, n)} for n in (known, most))
            assert (
                bandit.choose({"team": team}, id=id, known=use, most=top, session=session).id == id
            )

        self.lag = 600 * lag
        self.both(call, product, lambda: self.plain.choose(id, team, known, most))
        self.lag = 0

    @rule(call=calls, team=teams, id=st.uuids().map(str))
    def choose_anew(self, call, team, id):
        self.choose(call, id, team, None, None, False, "long chat")

    def passes_the_range(self, id, usd, key):
        """Then the arm's worst case rises, which the plain ledger does not follow."""
        charges = self.plain.ids[id].charges if id in self.plain.ids else {}
        return sum((charges | {key: usd or 0}).values()) > WORST

    @rule(call=calls, id=ids, usd=amounts, key=st.sampled_from([None, "b", 3]), last=st.booleans())
    def spend(self, call, id, usd, key, last):
        if not self.passes_the_range(id, usd, key):
            self.both(
                call,
                lambda b: b.spend(id, {"usd": usd}, key=key, last=last),
                lambda: self.plain.spend(id, usd, key, last),
            )

    @rule(call=calls, id=ids, reward=st.sampled_from([0.0, 1.0]), usd=st.none() | amounts)
    def learn(self, call, id, reward, usd):
        used = None if usd is None else {"usd": usd}
        if not self.passes_the_range(id, usd, None):
            self.both(
                call, lambda b: b.learn(id, reward, used), lambda: self.plain.learn(id, reward, usd)
            )

    @rule(call=calls, id=ids, usd=amounts)
    def correct(self, call, id, usd):
        self.both(call, lambda b: b.correct(id, {"usd": usd}), lambda: self.plain.correct(id, usd))

    @rule(call=calls, id=ids, method=st.sampled_from(["fail", "cancel"]))
    def give_up(self, call, id, method):
        self.both(call, lambda b: getattr(b, method)(id), lambda: getattr(self.plain, method)(id))

    @rule(hours=st.sampled_from([1, 2, 23, 24, 100]))
    def time_passes(self, hours):
        self.plain.now += 3600 * hours

    @rule(call=calls, cap=st.sampled_from([6, 10, 14]))
    def update(self, call, cap):
        self.plain.caps = self.plain.caps | {"all": cap}
        self.both(call, lambda b: b.update(limits(self.plain.caps)), list)

    @rule(who=st.integers(0, 1), what=st.sampled_from(["new_period", "arm", "forget"]))
    def administer(self, who, what):
        bandit = self.workers[who]
        if what == "new_period":
            bandit.new_period()
            self.plain.epoch += 1
        elif what == "arm":
            self.added += 1
            bandit.add_arm(f"new {self.added}")
            bandit.remove_arm(bandit.arms[0])
        else:
            bandit.forget(team="nobody")

    @rule(who=st.integers(0, 1), is_clean=st.booleans())
    def restart(self, who, is_clean):
        if not self.store:
            self.workers = [pickle.loads(pickle.dumps(self.without_clock()))] * 2
            object.__setattr__(self.workers[0]._worker.options, "clock", self.clock)
            return
        if is_clean:
            self.workers[who].close()
        self.workers[who] = self.opened()

    def without_clock(self):
        object.__setattr__(self.workers[0]._worker.options, "clock", float(self.clock()).__float__)
        return self.workers[0]

    @invariant()
    def the_books_agree(self):
        plain = self.plain
        own = [row for row in plain.within(WEEK) if row.epoch == plain.epoch]
        rewards = [row.reward for row in own if row.reward is not None]
        for worker in self.workers:
            status = worker.status()
            assert status["rounds"] == len(own)
            assert status["waiting"] == sum(row.state == "waiting" for row in plain.rows)
            assert status["used"]["usd"] == sum(sum(row.charges.values()) for row in own)
            assert status["held"]["usd"] == sum(map(plain.held, own))
            assert status["mean_reward"] == pytest.approx(sum(rewards) / max(len(rewards), 1))
            found = {(limit["period"], limit["per"]): limit for limit in status["limits"]}
            assert found["day", None]["left"] == plain.caps["all"] - plain.load(plain.within(DAY))
            assert found["week", None]["used"] == plain.load(own)
            seen = {row.team for row in plain.within(DAY)} | {"red"}
            assert {t: g["used"] for t, g in found["day", "team"]["by_group"].items()} == {
                team: plain.load(plain.within(DAY, team=team)) for team in seen
            }
        unreported = [
            id
            for id, row in plain.ids.items()
            if plain.held(row) or (row.state in ("waiting", "rewarded") and not row.charges)
        ]
        assert set(self.workers[0].waiting()) >= set(unreported)
        days = {
            past["start"]: past["used"]
            for past in self.workers[1].history()
            if (past["period"], past["per"]) == ("day", None)
        }
        ended = range(MONDAY, plain.now - DAY + 1, DAY)
        assert days == {d: plain.load(rows) for d in ended if (rows := plain.within(DAY, d))}

    def teardown(self):
        for worker in self.workers:
            worker.close()


def run(store, examples):
    machine = type("Books", (Books,), {"store": store})
    chosen = settings(
        max_examples=examples,
        stateful_step_count=60,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(machine, settings=chosen)


def test_in_memory():
    run(None, 15)


def test_on_a_store(store):
    run(store, 6)


def test_behind_pgbouncer(bouncer):
    run(bouncer, 2)


CALLS = {
    "choose": lambda b: b.choose({"team": "red"}, id="new"),
    "spend": lambda b: b.spend("old", {"usd": 9}, key="again"),
    "learn": lambda b: b.learn("old", 1, {"usd": 9}),
    "correct": lambda b: b.correct("old", {"usd": 9}),
    "fail": lambda b: b.fail("old", {"usd": 9}),
    "cancel": lambda b: b.cancel("old"),
    "update": lambda b: b.update({"usd": {"at_most": 7, "per": "team"}}),
}


@pytest.mark.parametrize("method", CALLS)
def test_a_call_that_fails_at_any_statement_is_whole_or_absent_and_its_retry_counts_once(
    method, store
):
    def books(bandit):
        return {key: value for key, value in bandit.status().items() if key != "prices"}

    def opened(name, alerts):
        options = {"ranges": {"usd": (0, 3)}, "model": "means", "budget": "hard_stop", "log": True}
        cap = {"usd": {"at_most": 8, "per": "team"}}
        options |= {"store": store, "name": name, "on_alert": alerts.append}
        bandit = Bandit(["a"], 100, cap, **options)
        bandit.choose({"team": "red"}, id="old")
        return bandit

    unharmed = opened("unharmed", expected := [])
    before = books(unharmed)
    CALLS[method](unharmed)
    after = books(unharmed)
    assert before != after
    for point in itertools.count():
        bandit = opened(f"at {point}", alerts := [])
        try:
            with failing_at(point) as reached:
                CALLS[method](bandit)
        except StoreUnavailable:
            assert books(bandit) in (before, after)
            CALLS[method](bandit)
        assert books(bandit) == after
        assert [alert["event"] for alert in alerts] == [alert["event"] for alert in expected]
        bandit.close()
        if not reached:
            break
    assert point > 8
