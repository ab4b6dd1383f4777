"""A live bandit at a glance, for its metrics, its page and TensorBoard."""

import copy
import math
import time
from pathlib import Path
from typing import Any

from cbwlc_torch.display.tags import MOST_ARMS_SHOWN, tags, with_overview
from cbwlc_torch.errors import warn
from cbwlc_torch.live.books import statements, trial, verdicts
from cbwlc_torch.live.books.clock import DAY, HOUR
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.outlook import View
from cbwlc_torch.live.worker import Worker

POINT_EVERY = 100  # choices


def _elapsed(books: Ledger, period: str | None) -> float:
    """The share of a limit's period, or of the horizon, that has passed."""
    if not (span := books.span(period)).period:
        return min(1.0, books.counter(span).rounds / books.terms.problem.horizon)
    start, end = books.head.periods[span.period]
    start = max(start, books.head.first_at or books.now, books.head.began * (span.epoch > 1))
    return max(0.0, (books.now - start) / (end - start))


def overview(worker: Worker, is_brief: bool = False) -> dict[str, Any]:
    """`status`, with each limit's `pace`, `price` and `rounds`, and each arm's figures so far."""

    def read(books: Ledger) -> tuple[dict[str, Any], View, list[Any]]:
        found, head, outlook, limits = (
            statements.status(books),
            books.head,
            worker.turns.outlook,
            [],
        )
        if period := books.terms.period:
            found["horizon"] = round(found["rounds"] + outlook.to_come(books, period))
        for limit in books.terms.problem.every_limit:
            share = 1 if limit.is_mean else _elapsed(books, limit.period)
            limits.append((limit, verdicts.present(books, limit.period), share))
        found["arms"] = {
            arm: dict(zip(("rewards", "reward"), head.rewards.get(arm, (0, 0.0)), strict=True))
            | {"choices": head.turns.get(arm, 0)}
            for arm in books.terms.places
        }
        found |= {"choices": head.choices, "doubts": list(trial.uneven_feedback(books).values())}
        return found, outlook.view(books), limits

    (found, view, limits), player = worker.turn(read, writes=False, is_whole=True), worker.player
    with player.lock:
        is_stale = (player.token, player.spans) != (view.terms.token, view.spans)
        if is_stale or not player.learns:
            worker.teacher.prepare(player, view)
        prices = dict(zip(player.game.problem.limits, player.game.payoff.prices, strict=True))
    found["limits"], found["prices"] = [], {}
    for limit, period, share in limits:
        window = view.balance.windows[limit.period]
        facts = statements.standing(worker.turns.read, limit, period, window, is_brief)
        if is_brief:
            facts |= {"hard": limit in view.terms.hard, "name": str(limit), "span": period.span}
        facts["pace"] = None if facts["bound"] is None else facts["bound"] * share
        found["limits"].append(facts | {"rounds": window.rounds, "price": prices.get(limit)})
        if limit in prices:
            found["prices"][limit.name] = found["prices"].get(limit.name, 0.0) + prices[limit]
    return found | {"model_age": max(0.0, time.time() - worker.teacher.trained_at())}


def course(books: Ledger) -> dict[str, Any]:
    """For a page: each hour of the longest running period, and when the periods start and end."""
    starts = [books.head.periods[name][0] for name in books.terms.periods]
    if not books.terms.period:  # a horizon's period began with its first choice
        starts.append((books.head.first_at or books.now) - HOUR)
    since = max(min(*starts, books.now - DAY), books.now - 366 * DAY)
    hours = {
        start: {"used": {n: float(a) for n, a in own.used.items()}, "arms": copy.deepcopy(own.arms)}
        for start, own in sorted(books.records.hours(since).items())
    }
    ends = {name: tuple(own) for name, own in books.head.periods.items()}
    return {
        "hours": hours,
        "periods": ends,
        "now": books.now,
        "zone": books.terms.zone,
        "began": books.head.began,
    }


def status(worker: Worker) -> dict[str, Any]:
    found = overview(worker)
    for doubt in found["doubts"]:
        warn(doubt)
    for facts in found["limits"]:
        del facts["pace"], facts["price"], facts["rounds"]
    return {k: v for k, v in found.items() if k not in ("arms", "choices", "doubts", "model_age")}


class Curves:
    """Writes to TensorBoard in `folder`. Each worker has a file, and all count the same choices."""

    def __init__(self, folder: Path) -> None:
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        self.writer, self.before = EventFileWriter(str(folder)), dict[str, Any]()

    def _figures(self, found: dict[str, Any]) -> dict[str, float]:
        names = dict(zip(["reward", *found["used"]], tags(["reward", *found["used"]]), strict=True))
        figures = {"reward/mean": found["mean_reward"]}
        figures |= {f"use/{names[name]}/total": total for name, total in found["used"].items()}
        for limit in (limit for limit in found["limits"] if not limit["per"]):
            tag = f"{names[limit['resource']]}/{limit['kind']}"
            while f"price/{tag}" in figures:
                tag += "_"
            scale = 1 if limit["kind"] in ("at_most", "at_least") else limit["rounds"]
            sign = 1 if limit["kind"].endswith("most") else -1
            figures[f"use/{tag}_pace"], figures[f"price/{tag}"] = (
                scale * limit["pace"],
                limit["price"],
            )
            figures[f"violation/{tag}"] = sign * scale * (limit["used"] - limit["pace"])
        new = [
            {key: total - self.before.get(arm, {}).get(key, 0) for key, total in own.items()}
            for arm, own in found["arms"].items()
        ]
        totals = {key: sum(own[key] for own in new) for key in new[0]}
        for tag, own in zip(tags(found["arms"])[:MOST_ARMS_SHOWN], new, strict=False):
            figures[f"arm_share/{tag}"] = own["choices"] / max(totals["choices"], 1)
        if totals["rewards"]:
            figures["reward/recent"] = totals["reward"] / totals["rewards"]
        for name, gain in (found["gain"] or {}).items():
            figures |= {
                f"gain/{names.get(name, name)}/{part}": value for part, value in gain.items()
            }
        self.before = found["arms"]
        return {tag: value for tag, value in figures.items() if math.isfinite(value)}

    def write(self, found: dict[str, Any]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.compat.proto.summary_pb2 import Summary

        figures = with_overview(self._figures(found))
        summary = Summary(value=[Summary.Value(tag=t, simple_value=v) for t, v in figures.items()])
        self.writer.add_event(Event(wall_time=time.time(), step=found["choices"], summary=summary))
        self.writer.flush()
