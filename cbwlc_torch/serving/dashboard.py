"""The page at `/`. It has no script, and loads nothing."""

import datetime
import functools
import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.core.limits import CANDIDATE
from cbwlc_torch.core.problem import ANY_ARM
from cbwlc_torch.display import words
from cbwlc_torch.live import monitoring
from cbwlc_torch.live.bandit import Bandit
from cbwlc_torch.live.books import statements
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.serving import charts

POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"
MOST_ARMS, RECENT = 6, 86_400
FAILING = 0.2  # of an arm's recent calls
Facts = Mapping[str, Any]
VERDICTS = {
    "on_course": ("good", "on course"),
    "at_risk": ("watch", "at risk"),
    "exhausted": ("bad", "used up"),
    "broken": ("bad", "broken"),
}


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value + 0.0:.3g}"


def _when(time: float, course: Facts, form: str = "%d %b %H:%M") -> str:
    return datetime.datetime.fromtimestamp(time, course["zone"]).strftime(form)


def _title(limit: Facts) -> str:
    kind = limit["kind"].replace("mean_", "a mean of ").replace("_", " ")
    if "threshold" in limit:
        share = f"{100 * limit['bound']:.3g}%"
        what = f"above {_figure(limit['threshold'])} in at most {share} of the calls"
    elif limit["per"] and "by group" in limit["name"]:
        what = f"{kind} its own bound"
    else:
        what = f"{kind} {_figure(limit['bound'])}"
    period = limit["period"] and f", every {limit['period']}"
    each = limit["per"] and f" for each {limit['per'].removeprefix(CANDIDATE)}"
    return f"{limit['resource']}: {what}{each or ''}{period or ''}{' (hard)' * limit['hard']}"


def _standing(own: Facts, limit: Facts) -> dict[str, Any]:
    """Of the `limit` as a whole, or of one group under it."""
    used, held, bound = own["used"], own["held"], own["bound"]
    colour, verdict = VERDICTS[own["state"]]
    if own["state"] == "exhausted" and limit["hard"]:
        is_candidates = (limit["per"] or "").startswith(CANDIDATE)
        verdict = f"used up: {'it is no longer shown' if is_candidates else 'requests are refused'}"
    if bound is None:
        return {"colour": "", "verdict": "no limit", "text": f"{_figure(used)} so far"}
    if limit["kind"] in ("at_most", "at_least"):
        left = _figure(max(0, own["left"]))
        done, rest = ("spent", "left") if limit["kind"] == "at_most" else ("reached", "to go")
        text = f"{_figure(used - held)} {done} of {_figure(bound)}, {left} {rest}."
        text += f" {_figure(held)} more is held for calls that have not reported." * bool(held)
        is_capped = limit["hard"] and own["forecast"] >= bound
        text += " At this rate it runs out before the end." * (
            is_capped and own["state"] == "at_risk"
        )
        text += f" At this rate it ends at {_figure(own['forecast'])}." * (not is_capped)
    else:
        text = (
            f"{used:.1%} are above it." if "threshold" in limit else f"The mean is {_figure(used)}."
        )
        if (own["left"] < 0) == limit["kind"].endswith("most") and own["left"]:
            colour, verdict = "bad", "missed so far"
        held = 0
    whole = max(abs(bound), abs(used)) or 1
    bar = {"spent": 100 * abs(used - held) / whole, "held": 100 * abs(held) / whole}
    return {"colour": colour, "verdict": verdict, "text": text, "bar": bar}


def _limit(limit: Facts, course: Facts) -> dict[str, Any]:
    row: dict[str, Any] = {"title": _title(limit)}
    if not limit["rounds"]:
        return row | {"colour": "", "verdict": "nothing to judge yet", "text": ""}
    row |= _standing(limit, limit)
    if limit["per"]:
        groups = [
            _standing(own, limit) | {"title": own["group"] or "(none)"} for own in limit["nearest"]
        ]
        which = "nearest" if limit["kind"].endswith("most") else "furthest from"
        text = f"Those {which} their bound, of {limit['groups']:,}:"
        return row | {"text": text, "bar": None, "groups": groups}
    if limit["kind"] in ("at_most", "at_least") and limit["period"]:
        start, end = course["periods"][limit["period"]]
        start = max(start, course["began"] * (limit["span"].epoch > 1))
        hours = {at: own["used"].get(limit["resource"], 0) for at, own in course["hours"].items()}
        row["chart"] = charts.spending(hours, start, course["now"], end, limit)
        row["chart"]["ends"] = _when(start, course), _when(end, course)
    return row


def _counts(course: Facts, kind: str, since: float = -math.inf) -> Counter[str]:
    hours = (own for at, own in course["hours"].items() if at + charts.HOUR > since)
    return sum((Counter(own["arms"].get(kind, {})) for own in hours), Counter())


def _traffic(found: Facts, course: Facts) -> dict[str, Any]:
    """The bandit's own choices, without the control's."""
    since = course["now"] - RECENT
    chosen, control, failed = (
        _counts(course, kind, since) for kind in ("chosen", "control", "failed")
    )
    ever, calls = _counts(course, "chosen"), chosen + control
    ailing = {arm for arm in failed if failed[arm] >= FAILING * calls[arm]} | {*found["resting"]}
    order = sorted(found["arms"], key=lambda arm: (arm not in ailing, -chosen[arm], -ever[arm]))
    arms = [
        {
            "name": arm,
            "share": 100 * chosen[arm] / max(chosen.total(), 1),
            "failures": f"{failed[arm]:,} of {calls[arm]:,} calls failed" * (arm in ailing),
            "is_resting": arm in found["resting"],
        }
        for arm in order[:MOST_ARMS]
    ]
    hours = {
        at: own["arms"]["chosen"] for at, own in course["hours"].items() if "chosen" in own["arms"]
    }
    ends = hours and (_when(min(hours), course), _when(course["now"], course))
    bars = charts.shares(hours, order[:MOST_ARMS]) if hours else []
    controls = [arm for arm, _ in _counts(course, "control").most_common(3) if arm != ANY_ARM]
    return {"arms": arms, "count": chosen.total(), "bars": bars, "ends": ends, "controls": controls}


def _gain(name: str, gain: Mapping[str, float]) -> dict[str, Any]:
    if math.isinf(gain["high"]):
        return {"name": name, "text": "too few rounds to tell", "verdict": "", "state": ""}
    side = (gain["low"] > 0) - (gain["high"] < 0)
    verdict = ["not yet told from noise", "higher than the control", "lower than the control"][side]
    if side < 0 and name not in ("reward", "objective"):
        verdict += f": it saves at least {_figure(-gain['high'])} a round"
    reach = 2.1 * max(abs(gain["low"]), abs(gain["high"])) or 1
    return {
        "name": name,
        "text": f"{words.with_interval(gain)} a round",
        "verdict": verdict,
        "state": ["", "good", "bad"][side] if name in ("reward", "objective") else "",
        "places": {part: 50 + 100 * value / reach for part, value in gain.items()},
    }


def _ago(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit} ago"
    return f"{seconds:.0f} seconds ago"


def _card(name: str, bandit: Bandit) -> dict[str, Any]:
    worker = bandit._worker
    try:
        worker.records.check()
        found, course = (
            monitoring.overview(worker, is_brief=True),
            worker.turns.read(monitoring.course),
        )
        alerts, missed = worker.records.recent_alerts(), worker.turns.read(_missed)
    except StoreUnavailable as error:
        return {"name": name, "outage": str(error)}
    return {
        "name": name,
        "facts": found,
        "trained": _ago(found["model_age"]),
        "limits": [_limit(limit, course) for limit in found["limits"]],
        "missed": missed,
        "traffic": _traffic(found, course),
        "gains": [_gain(*pair) for pair in (found["gain"] or {}).items()],
        "alerts": [
            (_when(a["time"], course, "%d %b %H:%M %Z"), a["message"]) for a in alerts[::-1][:8]
        ],
    }


def _missed(books: Ledger) -> list[str]:
    """The limits over all rounds that their latest closed period broke."""
    latest = {c.span.period: c for c in sorted(books.records.closed(), key=lambda c: c.began)}
    return [
        str(limit)
        for period in latest.values()
        for limit in period.limits
        if not hasattr(limit, "per")
        and books.counter(period.span).rounds
        and statements.standing(lambda read: read(books), limit, period, None)["state"] == "broken"
    ]


@functools.cache
def _template() -> jinja2.Template:
    source = Path(__file__).with_name("dashboard.html").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)


def render(bandits: Mapping[str, Bandit], note: str = "") -> str:
    return _template().render(cards=[_card(*pair) for pair in bandits.items()], note=note)
