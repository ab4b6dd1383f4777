"""The page at `/`. It has no script, and loads nothing."""

import datetime
import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from cbwlc_torch.display import words

POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"
MOST_ARMS = 12
OFF_PACE = 0.05  # of the bound
Facts = Mapping[str, Any]


def _limit(limit: Facts) -> dict[str, Any]:
    used, bound, pace, kind = limit["used"], limit["bound"], limit["pace"], limit["kind"]
    if "threshold" in limit:
        title = (
            f"{limit['resource']}: above {words.figure(limit['threshold'])} in at most {bound:.0%}"
        )
    else:
        title = f"{limit['resource']}: {words.bound_in_words(kind, bound, limit['per'])}"
    title = title.removesuffix(" in all") if limit["period"] else title
    row = {"title": title + (f", each {limit['period']}" if limit["period"] else "")}
    row["text"] = f"{words.figure(used)} so far"
    if limit["per"]:
        row["text"] += f" in the worst of {limit['groups']:,} groups"
    if bound is None or not limit["rounds"]:
        return row | {"state": "", "verdict": "nothing to judge yet", "used": 0, "pace": None}
    is_total, sign = kind in ("at_most", "at_least"), 1 if kind.endswith("most") else -1
    row["text"] += f"; an even pace would be {words.figure(pace)}" * is_total
    state, verdict = "good", "on pace" if is_total else "within the limit"
    if kind == "at_most" and used > bound:
        state, verdict = "bad", "over the cap"
    elif sign * (used - pace) > OFF_PACE * abs(bound) * is_total:
        state, verdict = "watch", "ahead of pace" if sign > 0 else "behind pace"
    whole = max(abs(bound), abs(used)) or 1
    shares = {"used": 100 * abs(used) / whole, "pace": 100 * abs(pace) / whole}
    return row | shares | {"state": state, "verdict": verdict}


def _arms(found: Facts) -> list[dict[str, Any]]:
    busiest = sorted(found["arms"].items(), key=lambda pair: -pair[1]["choices"])[:MOST_ARMS]
    return [
        {
            "name": arm,
            "share": 100 * own["choices"] / max(found["choices"], 1),
            "reward": f"{own['reward'] / own['rewards']:.3g}" if own["rewards"] else None,
            "is_resting": arm in found["resting"],
        }
        for arm, own in busiest
    ]


def _gain(name: str, gain: Mapping[str, float]) -> dict[str, Any]:
    if math.isinf(gain["high"]):
        return {"name": name, "text": "too few rounds to tell", "verdict": "", "state": ""}
    side = (gain["low"] > 0) - (gain["high"] < 0)
    verdict = ["not yet told from noise", "higher than the control", "lower than the control"][side]
    reach = 2.1 * max(abs(gain["low"]), abs(gain["high"])) or 1
    return {
        "name": name,
        "text": f"{words.with_interval(gain)} a round",
        "verdict": verdict,
        "state": ["", "good", "bad"][side] if name == "reward" else "",
        "places": {part: 50 + 100 * value / reach for part, value in gain.items()},
    }


def _ago(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit} ago"
    return f"{seconds:.0f} seconds ago"


def _card(name: str, found: Facts) -> dict[str, Any]:
    alerts = [
        (
            f"{datetime.datetime.fromtimestamp(a['time'], datetime.UTC):%Y-%m-%d %H:%M} UTC",
            a["message"],
        )
        for a in found["alerts"][::-1][:8]
    ]
    return {
        "name": name,
        "facts": found,
        "trained": _ago(found["model_age"]),
        "limits": list(map(_limit, found["limits"])),
        "arms": _arms(found),
        "gains": [_gain(*pair) for pair in (found["gain"] or {}).items()],
        "alerts": alerts,
    }


@functools.cache
def _template() -> jinja2.Template:
    source = Path(__file__).with_name("dashboard.html").read_text(encoding="utf-8")
    return jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)


def render(overviews: Mapping[str, Facts]) -> str:
    """From each bandit's `overview`, by its name."""
    return _template().render(cards=[_card(*pair) for pair in overviews.items()])
