"""No call reads more than a slice of the history or of the groups."""

import re
from unittest import mock

import pytest
from checkpoints.store_stores import Clock

from cbwlc_torch import Bandit
from cbwlc_torch.core.database import POSTGRES_CONNECTIONS, Database
from cbwlc_torch.live.books import verdicts

pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
GROWING = "choices|contexts|counters|lessons|log|unwritten"


def test_every_hot_query_goes_by_an_index_beyond_the_bandits_name(store, tmp_path):
    seen, execute_all = {}, Database.execute_all

    def recorded(database, statements):
        seen.update({re.sub(r"IN \([\d, ]+\)", "IN (1, 2)", text): own for text, own in statements})
        return execute_all(database, statements)

    limits = {"usd": {"mean_at_most": 1, "per": "user"}}
    options = {"max_waiting": 3, "hold_for": 50, "wait": 100, "retain": 0.5, "model": "means"}
    options |= {"store": store, "log": True, "clock": (clock := Clock())}
    bandit = Bandit(["a", "b"], limits=limits, period="day", **options)
    with mock.patch.object(Database, "execute_all", recorded):
        for n in range(40):
            clock.now += 10 if n % 8 else 40_000
            id = bandit.choose({"user": n}, id=str(n)).id
            if n % 2:
                bandit.learn(id, 1, {"usd": 1}), bandit.correct(id, {"usd": 2})
        bandit.status(), bandit.waiting(), bandit.forget(user=1)
    database = Database(store)
    hot = {q: p for q, p in seen.items() if re.search(rf"(FROM|UPDATE) cbwlc_({GROWING})\b", q)}
    assert len(hot) > 12 and any("open = 1" in query for query in hot)
    for query, given in hot.items():
        if database.is_postgres:  # the tables are too small for it to want an index
            rows = database.execute_all(
                [("SET enable_seqscan = off", ()), (f"EXPLAIN {query}", given)]
            )
            plan = "\n".join(row[0] for row in rows)
            conditions = re.findall("Index Cond: (.*)", plan)
            assert "Seq Scan" not in plan and conditions, query
        else:
            plan = "\n".join(
                row[3] for row in database.execute(f"EXPLAIN QUERY PLAN {query}", given)
            )
            assert (
                not re.search(r"SCAN cbwlc|\(bandit=\?\)|TEMP B-TREE", plan) or "min(" in query
            ), query
            assert "cbwlc_open_choices" in plan or "open = 1" not in query, query


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_period_with_many_groups_is_judged_in_slices_by_the_calls_that_follow(
    is_shared, tmp_path
):
    groups, alerts, clock = 2 * verdicts.GROUPS_AT_ONCE + 30, [], Clock()
    options = {"period": "day", "clock": clock, "on_alert": alerts.append, "model": "means"}
    options["store"] = tmp_path / "s.db" if is_shared else None
    limits, prices = {"mails": {"at_least": 2, "per": "user"}}, {"mails": {"a": 1}}
    bandit = Bandit(["a"], limits=limits, prices=prices, **options)
    bandit.choose_many([{"user": user} for user in range(groups)])
    clock.now += 86_400
    assert bandit.arms and len(alerts) < groups
    bandit.choose({"user": "new"})
    assert sorted(int(alert["group"]) for alert in alerts) == list(range(groups))
    assert bandit.history()[0]["groups_broken"] == groups


def test_bandits_in_a_process_share_their_connections(store):
    options = {"period": "month", "model": "means", "store": store}
    bandits = [Bandit(["a"], name=str(name), **options) for name in range(9)]
    assert len({id(b._worker.records.database) for b in bandits}) <= POSTGRES_CONNECTIONS
