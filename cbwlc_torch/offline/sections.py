"""A final policy's verdict as figures and sections, for its report and for a notebook."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from cbwlc_torch.display import words
from cbwlc_torch.display.page import Section, drawing, label

CURVES = {"reward": ("final policy", "C0"), "context_free": ("best fixed mix", "0.4")}
MOST_ARMS_SHOWN = 20
Entry = Mapping[str, Any]


def frontier_figure(policy: Entry, resource: str, limits: Sequence[Entry]) -> Figure:
    """`limits` are those of a run's summary."""
    own = [limit for limit in limits if limit["resource"] == resource]
    limit, points = max(own, key=lambda c: c["kind"].endswith("most")), policy["frontier"][resource]
    x_label = words.bound_label(resource, limit["kind"], limit.get("per"))
    with drawing("Reward against budget", x_label) as axes:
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
        axes.figure.legend(loc="outside lower left", ncols=3)
    return axes.figure  # type: ignore[return-value]


def _best_effects(policy: Entry) -> dict[str, Entry]:
    effects = policy["effects"]
    return dict(sorted(effects.items(), key=lambda pair: -pair[1]["mean"])[:MOST_ARMS_SHOWN])


def effects_figure(policy: Entry) -> Figure:
    effects, x_label = _best_effects(policy), f"reward, less that of {policy['control']}"
    with drawing("Each arm's effect", x_label, 1.2 + 0.25 * len(effects)) as axes:
        for place, own in enumerate(effects.values()):
            axes.plot([own["low"], own["high"]], [place, place], color="C0")
            axes.plot(own["mean"], place, "o", color="C0")
        axes.axvline(0, color="0.3", linestyle=":")
        axes.set_yticks(range(len(effects)), list(map(label, effects)))
        axes.set_ylim(max(len(effects), 1) - 0.5, -0.5)
    return axes.figure  # type: ignore[return-value]


def _estimates(named: Mapping[str, Entry | None]) -> list[tuple[str, str, str]]:
    return [(name, words.rounded(e)[0], words.interval(e)) for name, e in named.items() if e]


def _worth(policy: Entry, limits: Sequence[Entry]) -> Section:
    named = {"reward": policy["reward"], "best fixed mix": policy["context_free"]}
    section = Section(
        "What the final policy is worth",
        [
            *words.policy_lines({**policy, "effects": None, "leans_on": None}),
            *(f"Warning: {doubt}" for doubt in policy.get("doubts", ())),
            "Each row is scored under a model that has not seen it. Bands are 95% intervals.",
        ],
        ("per round", "estimate", "95% interval"),
        _estimates(named | {"gain": policy["gain"]}) + _estimates(policy["resources"]),
    )
    for resource in policy["frontier"]:
        section.add("Reward against budget", frontier_figure(policy, resource, limits))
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


def segment_table(column: str, segments: Mapping[str, Entry]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows for one column of `report_by`."""
    resources = list(next(iter(segments.values()))["resources"]) if segments else []
    rows = [
        [value, f"{own['rows']:,}", _arms(own["arms"])]
        + [words.rounded(own["resources"][name])[0] for name in resources]
        + [words.with_interval(own[key]) if own[key] else "" for key in ("reward", "gain")]
        for value, own in segments.items()
    ]
    return [column, "rows", "arms", *resources, "reward", "gain over the fixed mix"], rows


def policy_sections(summary: Entry) -> list[Section]:
    if not (policy := summary.get("policy")):
        return []
    sections = [_worth(policy, summary["limits"])]
    if policy.get("effects"):
        text = f"The mean reward if everyone got that arm, less that under {policy['control']}."
        header, rows = ("arm", "effect", "95% interval"), _estimates(_best_effects(policy))
        sections.append(Section("Each arm against the control", [text], header, rows))
    sections += [_rules(policy)] if policy["rules"] else []
    for column, segments in policy.get("report_by", {}).items():
        sections.append(Section(f"By {column}", [], *segment_table(column, segments)))
    return sections
