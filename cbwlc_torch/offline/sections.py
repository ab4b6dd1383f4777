"""A final policy's verdict as figures and sections, for its report and for a notebook."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from cbwlc_torch.display import words
from cbwlc_torch.display.page import LONGEST_TICK, Section, add_legend, drawing, labels

CURVES = {"reward": ("final policy", "C0"), "context_free": ("best fixed mix", "0.4")}
MOST_ARMS_SHOWN, MOST_COLOURS = 20, 9
Entry = Mapping[str, Any]


def _titled(title: str, policy: Entry) -> str:
    """For whatever shows a gain, so that none claims more than the verdict does."""
    return title if words.is_proved(policy) else f"{title} (no gain is proved)"


def frontier_figure(policy: Entry, resource: str, limits: Sequence[Entry]) -> Figure:
    """`limits` are those of a run's summary."""
    own = [limit for limit in limits if limit["resource"] == resource]
    limit, points = max(own, key=lambda c: c["kind"].endswith("most")), policy["frontier"][resource]
    x_label = words.bound_label(resource, limit["kind"], limit.get("per"))
    with drawing(_titled("Reward against budget", policy), x_label) as axes:
        for key, (name, colour) in CURVES.items():
            bounds = [point["bound"] for point in points if point[key]]
            mean, low, high = (
                [point[key][part] for point in points if point[key]]
                for part in ("mean", "low", "high")
            )
            axes.plot(bounds, mean, marker="o", markersize=3, color=colour, label=name)
            axes.fill_between(bounds, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.axvline(limit["stated_bound"], color="0.3", linestyle=":", label="your bound")
        axes.set_ylabel("reward a round")
        add_legend(axes)
    return axes.figure  # type: ignore[return-value]


def _best_effects(policy: Entry) -> dict[str, Entry]:
    effects = policy["effects"]
    return dict(sorted(effects.items(), key=lambda pair: -pair[1]["mean"])[:MOST_ARMS_SHOWN])


def effects_figure(policy: Entry) -> Figure:
    effects, x_label = _best_effects(policy), f"reward, less that of {policy['control']}"
    with drawing(
        "Each arm's effect" + " (in doubt)" * bool(policy.get("doubts")),
        x_label,
        1.2 + 0.25 * len(effects),
    ) as axes:
        for place, own in enumerate(effects.values()):
            axes.plot([own["low"], own["high"]], [place, place], color="C0")
            axes.plot(own["mean"], place, "o", color="C0")
        axes.axvline(0, color="0.3", linestyle=":")
        axes.set_yticks(range(len(effects)), labels(effects, LONGEST_TICK))
        axes.set_ylim(max(len(effects), 1) - 0.5, -0.5)
    return axes.figure  # type: ignore[return-value]


def qini_figure(policy: Entry) -> Figure:
    points = policy["qini"]
    shares = [0, *(point["share"] for point in points)]
    mean, low, high = ([0, *(p["effect"][key] for p in points)] for key in ("mean", "low", "high"))
    with drawing(_titled("Qini curve", policy), "rows treated, from the highest uplift") as axes:
        axes.plot(shares, mean, marker="o", markersize=3, color="C0", label="by uplift")
        axes.fill_between(shares, low, high, color="C0", alpha=0.15, linewidth=0)
        axes.plot([0, shares[-1]], [0, mean[-1]], ":", color="0.3", label="by lot")
        axes.set_ylabel("added reward a round")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        add_legend(axes)
    return axes.figure  # type: ignore[return-value]


def _estimates(named: Mapping[str, Entry | None]) -> list[tuple[str, str, str]]:
    return [(name, words.rounded(e)[0], words.interval(e)) for name, e in named.items() if e]


def _gain(policy: Entry) -> str:
    return "gain" if words.is_proved(policy) else "difference (not proved)"


def _worth(policy: Entry, limits: Sequence[Entry]) -> Section:
    bounds = [
        f"{c['resource']} {words.bound_in_words(c['kind'], c['stated_bound'], c.get('per'))}"
        for c in limits
    ]
    named = {"reward": policy["reward"], "best fixed mix": policy["context_free"]}
    section = Section(
        "What the final policy is worth",
        [
            *words.policy_lines({**policy, "effects": None, "leans_on": None}),
            *[f"Its limits: {'; '.join(bounds)}."] * bool(bounds),
            "Each row is scored under a model that has not seen it. Bands are 95% intervals.",
        ],
        ("per round", "estimate", "95% interval"),
        _estimates(named | {_gain(policy): policy["gain"]}) + _estimates(policy["resources"]),
    )
    for resource in policy["frontier"]:
        section.add("Reward against budget", frontier_figure(policy, resource, limits))
    return section


def _marginal(policy: Entry) -> Section:
    text = "The slope of the curve above, between the points on either side of your bound."
    header = "one more unit of room for", "adds to the reward", "95% interval"
    title = "What one more unit of each budget is worth"
    return Section(title, [text], header, _estimates(policy["marginal"]))


def _shares(policy: Entry) -> Section:
    own, mix = policy["arms"], policy.get("context_free_arms") or {}
    header = ["arm", "final policy", *["best fixed mix"] * bool(mix)]
    rows = [
        [arm, *(f"{shares.get(arm, 0):.1%}" for shares in (own, mix) if shares)]
        for arm in own | mix
    ]
    text = "The shares of the log's rows. To use the fixed mix, draw arms by lot in its shares."
    section = Section(
        "Who got which arm", [text if mix else text.partition(" To")[0]], header, rows
    )
    for name, segments in policy.get("arms_by", {}).items():
        with section.chart(f"By {name}", "", 1.4 + 0.2 * len(segments)) as axes:
            left = np.zeros(len(segments))
            for arm in list(own)[:MOST_COLOURS]:
                widths = [shares.get(arm, 0) for shares in segments.values()]
                axes.barh(range(len(segments)), widths, left=left, label=f" {arm}")
                left += widths
            if len(own) > MOST_COLOURS:
                axes.barh(range(len(segments)), 1 - left, left=left, label="(others)")
            axes.set_yticks(range(len(segments)), labels(segments, LONGEST_TICK))
            axes.invert_yaxis()
            axes.xaxis.set_major_formatter(PercentFormatter(1))
            add_legend(axes)
    return section


def _deciles(policy: Entry) -> Section:
    text = (
        "The rows in tenths, from the highest predicted uplift. Each gets its best arm other than "
        f"{policy['control']}, whatever that costs. The effect is what the log shows for that "
        f"tenth."
    )
    rows = [
        [
            str(own["decile"]),
            f"{own['rows']:,}",
            format(own["predicted"], ".2g"),
            words.with_interval(own["effect"]),
        ]
        for own in policy["deciles"]
    ]
    header = "tenth", "rows", "predicted", "effect"
    section = Section(_titled("For whom it works", policy), [text], header, rows)
    section.add("Qini curve", qini_figure(policy))
    return section


def _arms(shares: Mapping[str, float]) -> str:
    return ", ".join(f"{arm} {share:.0%}" for arm, share in list(shares.items())[:6])


def _rules(policy: Entry) -> Section:
    rules = policy["rules"]
    text = [
        f"Rules like these earn {words.with_interval(rules['reward'])} a round. Beside the full "
        f"policy they give up {words.with_interval(rules['given_up'])}. Where a rule has several "
        "arms, draw among them at random.",
        *["So few rules cannot keep every limit."] * (not rules["keeps_limits"]),
    ]
    if leaning := list(policy.get("leans_on", {}).items())[:8]:
        shares = ", ".join(f"{name} {share:.0%}" for name, share in leaning)
        text.append(f"The rows whose arm changes when a column is shuffled: {shares}.")
    rows = [
        (" and ".join(rule["when"]) or "always", f"{rule['share']:.0%}", _arms(rule["arms"]))
        for rule in rules["rules"]
    ]
    return Section("The policy as a few rules", text, ("when", "rows", "give"), rows)


def segment_table(policy: Entry, column: str) -> tuple[list[str], list[list[str]]]:
    """The header and the rows for one column of `report_by`."""
    segments = policy["report_by"][column]
    resources = list(next(iter(segments.values()))["resources"]) if segments else []
    rows = [
        [value, f"{own['rows']:,}", _arms(own["arms"])]
        + [words.rounded(own["resources"][name])[0] for name in resources]
        + [words.with_interval(own[key]) if own[key] else "" for key in ("reward", "gain")]
        for value, own in segments.items()
    ]
    return [
        column,
        "rows",
        "arms",
        *resources,
        "reward",
        f"{_gain(policy)} over the fixed mix",
    ], rows


def policy_sections(summary: Entry) -> list[Section]:
    if not (policy := summary.get("policy")):
        return []
    sections = [_worth(policy, summary["limits"])]
    sections += [_marginal(policy)] if policy.get("marginal") else []
    sections += [_shares(policy)] if policy.get("arms") and not summary.get("by_position") else []
    if policy.get("effects"):
        text = f"The mean reward if everyone got that arm, less that under {policy['control']}."
        header, rows = ("arm", "effect", "95% interval"), _estimates(_best_effects(policy))
        sections.append(Section("Each arm against the control", [text], header, rows))
    sections += [_deciles(policy)] if policy.get("deciles") else []
    sections += [_rules(policy)] if policy["rules"] else []
    for column in policy.get("report_by", {}):
        sections.append(Section(f"By {column}", [], *segment_table(policy, column)))
    return sections
