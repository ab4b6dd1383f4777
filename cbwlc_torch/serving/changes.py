"""Applying what has changed in a service's file to the bandit in its store, once for all."""

import json
from collections.abc import Mapping
from typing import Any

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.live import arguments
from cbwlc_torch.live.bandit import Bandit
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.restating import restate
from cbwlc_torch.live.store.definition import facts_of

KEYS = ("arms", "limits", "prices", "ranges", "resources")
FILES_KEPT = 100


class Described(Bandit):
    """It opens its store though the file has been edited."""

    _may_differ = KEYS


def _stated(given: Mapping[str, Any]) -> Problem:
    more: dict[str, Any] = {
        key: given.get(key) for key in ("null_arm", "arm_features", "objective")
    }
    more |= {key: given.get(key) or {} for key in ("prices", "ranges", "resources")}
    return arguments.state_problem(
        given["arms"], given.get("horizon") or 1, given.get("limits"), **more
    )


def _changed(
    terms: Terms, given: Mapping[str, Any], stated: Problem, last: Mapping[str, Any]
) -> Terms:
    """Only what differs from the `last` file, so that a change by hand to the rest stays."""
    facts, prices, ranges = facts_of(Terms(stated)), given.get("prices") or {}, given.get("ranges")
    for arm in (arm for arm in facts["arms"] if arm not in (*last["arms"], *terms.arms)):
        listed = {r: own[arm] for r, own in facts["prices"].items() if r in terms.resources}
        terms = arguments.with_new_arm(terms, arm, listed, None)
    for arm in (arm for arm in last["arms"] if arm not in facts["arms"] and arm in terms.arms):
        terms = arguments.without_arm(terms, arm)
    limits: dict[str, list[Any]] | None = None
    if facts["limits"] != last["limits"]:
        limits = {limit.source: [] for limit in (*terms.problem.every_limit, *stated.every_limit)}
        for limit in stated.every_limit:
            limits[limit.source].append(limit.stated())
    prices = facts["prices"] if prices and facts["prices"] != last["prices"] else None
    ranges = ranges if facts["ranges"] != last["ranges"] else None
    return arguments.updated(terms, limits, prices, None, {}, facts["resources"], ranges)


def apply(bandit: Bandit, given: Mapping[str, Any], is_asked_for: bool) -> list[str]:
    """Returns what has changed. Unless it `is_asked_for`, a file that was seen before changes
    nothing, so that a rolling restart cannot undo a change."""
    stated, worker, changes = _stated(given), bandit._worker, list[str]()
    facts = {key: own for key, own in facts_of(Terms(stated)).items() if key in KEYS}
    first = json.loads(worker.records.definition or "{}")
    text, first = (json.dumps({k: own.get(k, facts[k]) for k in KEYS}) for own in (facts, first))

    def change(terms: Terms) -> Terms:
        files, changes[:] = terms.files or (first,), []
        if text == files[-1] or (text in files and not is_asked_for):
            return terms
        last = json.loads(files[-1])
        changes[:] = [f"{k}: {last[k]} is now {facts[k]}" for k in KEYS if last[k] != facts[k]]
        kept = [file for file in files if file != text][-FILES_KEPT:]
        return _changed(terms, given, stated, last).changed(files=(*kept, text))

    restate(worker.teacher, change)
    return changes
