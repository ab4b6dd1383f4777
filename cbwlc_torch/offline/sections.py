"""The report's sections on the final policy of a run on a log."""

from collections.abc import Mapping
from typing import Any

from cbwlc_torch.reports import words
from cbwlc_torch.reports.page import Section

CURVES = {"reward": ("final policy", "C0"), "context_free": ("best fixed mix", "0.4")}


def _worth(summary: Mapping[str, Any]) -> Section:
    policy = summary["policy"]
    named = {"reward": policy["reward"], "best fixed mix": policy["context_free"]}
    figures = [*named.items(), ("gain", policy["gain"]), *policy["resources"].items()]
    section = Section(
        "What the final policy is worth",
        [
            words.policy_line(policy["reward"], policy),
            "Each row is scored under a model that has not seen it. Bands are 95% intervals.",
        ],
        ("per round", "estimate", "95% interval"),
        [(name, words.figure(e["mean"]), words.interval(e)) for name, e in figures if e],
    )
    for resource, points in policy["frontier"].items():
        limits = [limit for limit in summary["limits"] if limit["resource"] == resource]
        limit = max(limits, key=lambda limit: limit["kind"].endswith("most"))
        with section.chart("Reward against budget", f"{resource} {limit['kind']}") as axes:
            for key, (name, colour) in CURVES.items():
                bounds = [point["bound"] for point in points if point[key]]
                mean, low, high = (
                    [point[key][part] for point in points if point[key]]
                    for part in ("mean", "low", "high")
                )
                axes.plot(bounds, mean, marker="o", markersize=3, color=colour, label=name)
                axes.fill_between(bounds, low, high, color=colour, alpha=0.15, linewidth=0)
            axes.axvline(limit["stated_bound"], color="0.3", linestyle=":", label="your bound")
            axes.figure.legend(loc="outside lower left", ncols=3)
    return section


def _rules(rules: Mapping[str, Any]) -> Section:
    text = (
        f"These rules earn {words.with_interval(rules['reward'])} a round. Beside the full policy "
        f"they give up {words.with_interval(rules['given_up'])}. Where a rule has several arms, "
        "draw among them at random. A missing number counts as its column's median."
    )
    rows = [
        (
            " and ".join(rule["when"]) or "always",
            f"{rule['share']:.0%}",
            ", ".join(f"{arm} {share:.0%}" for arm, share in list(rule["arms"].items())[:6]),
        )
        for rule in rules["rules"]
    ]
    caveat = ["So few rules cannot keep every limit."] * (not rules["keeps_limits"])
    return Section("The policy as a few rules", [text, *caveat], ("when", "rows", "give"), rows)


def policy_sections(summary: Mapping[str, Any]) -> list[Section]:
    return [_worth(summary), _rules(summary["policy"]["rules"])] if "policy" in summary else []
