"""Applying what has changed in a service's file to the bandit in its store, once for all."""

import json
from collections.abc import Mapping
from typing import Any

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live import arguments
from cbwlc_torch.live.bandit import Bandit
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.restating import restate
from cbwlc_torch.live.store.definition import facts_of, limit_name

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


def _by_arm(facts: Mapping[str, Any], name: str) -> tuple[Any, dict[str, float]]:
    """A range is its two ends, and then any most of each arm, in the arms' order."""
    own = facts["ranges"].get(name, [])
    return own[:2], dict(zip(facts["arms"], own[2:], strict=False))


def _refuse_what_cannot_change(
    facts: Mapping[str, Any], last: Mapping[str, Any], ranges: Mapping[str, Any]
) -> None:
    for name in (*facts["prices"], *facts["ranges"]):
        if name in last["ranges" if name in facts["prices"] else "prices"]:
            raise CbwlcError(
                f"{name!r} cannot gain or lose its price list in service. Add a resource of "
                "another name."
            )
        if name not in ranges and last["ranges"].get(name) not in (None, facts["ranges"].get(name)):
            raise CbwlcError(f"The range of {name!r} can be changed, but not removed.")


def _edited_limits(now: Problem, stated: Problem, texts: set[str]) -> dict[str, list[Any]]:
    """All the limits of each resource that has an edited one. The others stay as they are now."""
    names = set(map(limit_name, texts))
    both = (*now.every_limit, *stated.every_limit)
    kept = [limit for limit in now.every_limit if limit.name not in names]
    kept += [limit for limit in stated.every_limit if limit.name in names]
    return {
        source: [limit.stated() for limit in kept if limit.source == source]
        for source in (limit.source for limit in both if limit.name in names)
    }


def _changed(
    terms: Terms,
    ranges: Mapping[str, Any],
    stated: Problem,
    facts: Mapping[str, Any],
    last: Mapping[str, Any],
) -> Terms:
    """Only what differs from the `last` file, so that a change by hand to the rest stays."""
    _refuse_what_cannot_change(facts, last, ranges)
    for arm in (arm for arm in facts["arms"] if arm not in (*last["arms"], *terms.arms)):
        listed = {r: own[arm] for r, own in facts["prices"].items() if r in terms.resources}
        terms = arguments.with_new_arm(terms, arm, listed, None)
    for arm in (arm for arm in last["arms"] if arm not in facts["arms"] and arm in terms.arms):
        terms = arguments.without_arm(terms, arm)
    prices = {
        name: {arm: p for arm, p in own.items() if last["prices"].get(name, {}).get(arm) != p}
        for name, own in facts["prices"].items()
        if own != last["prices"].get(name)
    }
    edited = {
        name: own
        for name, own in ranges.items()
        if _by_arm(facts, name) != _by_arm(last, name) and name not in facts["prices"]
    }
    limits = _edited_limits(terms.problem, stated, {*facts["limits"]} ^ {*last["limits"]})
    return arguments.updated(
        terms, limits or None, prices or None, None, {}, facts["resources"], edited or None
    )


def apply(bandit: Bandit, given: Mapping[str, Any], is_asked_for: bool) -> list[str]:
    """Returns what has changed. Unless it `is_asked_for`, a file that was seen before changes
    nothing, so that a rolling restart cannot undo a change."""
    stated, worker, changes = _stated(given), bandit._worker, list[str]()
    facts = {key: own for key, own in facts_of(Terms(stated)).items() if key in KEYS}
    first = json.loads(worker.records.definition or "{}")
    text, first = (json.dumps({k: own.get(k, facts[k]) for k in KEYS}) for own in (facts, first))

    def change(terms: Terms) -> Terms:
        files, changes[:] = terms.files or (first,), []
        if text == files[-1]:
            return terms
        if text in files and not is_asked_for:
            changes[:] = ["a later file is in force. To go back to this one, run `cbwlc deploy`"]
            return terms
        last = json.loads(files[-1])
        changes[:] = [f"{k}: {last[k]} is now {facts[k]}" for k in KEYS if last[k] != facts[k]]
        kept = [file for file in files if file != text][-FILES_KEPT:]
        edited = _changed(terms, given.get("ranges") or {}, stated, facts, last)
        return edited.changed(files=(*kept, text))

    restate(worker.teacher, change)
    return changes
