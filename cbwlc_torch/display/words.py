"""Wording that the terminal and the HTML page share."""

import math
from collections.abc import Mapping
from typing import Any

FEWEST_TELLING_ROUNDS = 100
MOST_NAMED, MOST_LEFT_OUT = 5, 10
LARGE_MISS = 0.05  # of a bound
OPTIMUM_LABELS = {
    "expected": "optimum",
    "clairvoyant": "clairvoyant optimum (sees every outcome)",
    "pacing": "pacing benchmark",
}


def printable(text: object) -> str:
    """Users' text with control characters spelled out, so that none can steer a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def figure(value: float | None) -> str:
    """A number for display: four significant digits, or whole from 10,000 up."""
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value + 0.0:.4g}"


def apart(used: float, bound: float) -> tuple[str, str]:
    """Both figures, with as many digits as it takes to tell them apart."""
    if figure(used) != figure(bound) or used == bound:
        return figure(used), figure(bound)
    digits = next(d for d in range(5, 18) if f"{used:.{d}g}" != f"{bound:.{d}g}")
    digits = max(digits, len(f"{abs(bound):.0f}"))
    return f"{used:,.{digits}g}", f"{bound:,.{digits}g}"


def rounded(estimate: Mapping[str, float]) -> tuple[str, str, str]:
    """The mean and both ends, to the second digit of half the interval's width.

    >>> rounded({"mean": -0.0009032, "low": -0.005333, "high": 0.003538})
    ('-0.0009', '-0.0053', '0.0035')
    """
    mean, low, high = values = [estimate[key] for key in ("mean", "low", "high")]
    if not 1e-9 * abs(mean) < (reach := (high - low) / 2) < math.inf:
        return figure(mean), figure(low), figure(high)
    places = 1 - math.floor(math.log10(reach))
    # An end that decides whether a gain is proved must keep its sign.
    while places < 15 and any(end and not round(end, places) for end in (low, high)):
        places += 1
    form = ".3g" if places > 9 else f",.{max(places, 0)}f"
    return tuple(format(round(value, places) + 0.0, form) for value in values)  # type: ignore[return-value]


def interval(estimate: Mapping[str, float]) -> str:
    return " to ".join(rounded(estimate)[1:])


def with_interval(estimate: Mapping[str, float]) -> str:
    return f"{rounded(estimate)[0]} ({interval(estimate)})"


def bound_label(resource: str, kind: str, per: str | None = None) -> str:
    """For an axis along which a bound moves."""
    scope = "a round" if kind.startswith("mean") else "in all"
    side = "floor" if kind.endswith("least") else "cap"
    return f"{side} on {resource} {scope}" + (f", for each {per}" if per else "")


def bound_in_words(kind: str, bound: float | str | None, per: str | None = None) -> str:
    side = "at most" if kind.endswith("most") else "at least"
    scope = " a round" if kind.startswith("mean") else "" if per else " in all"
    if bound is None:  # only named groups have one
        bound = "its own bound"
    shown = bound if isinstance(bound, str) else figure(bound)
    return f"{side} {shown}{scope}" + (f" for each {per}" if per else "")


def verdict(limit: Mapping[str, Any]) -> str:
    """For a limit in a summary: "kept", or by how much it is broken."""
    if limit["violation"] <= 0:
        return "kept"
    where = (
        f" at worst, in {limit['groups_broken']:,} of {limit['groups']:,}" if "per" in limit else ""
    )
    if limit["bound"] == 0:
        return f"broken by {limit['violation']:.2g}{where}"
    share = float(format(100 * limit["violation"] / abs(limit["bound"]), ".2g"))
    return f"broken by {share:g}%{where}"


def limit_cells(limit: Mapping[str, Any]) -> tuple[str, str, str]:
    """The use, the bound and the verdict. Under `per`, the use is the worst group's."""
    pair = limit["used"], limit["bound"]
    used, bound = apart(*pair) if limit["violation"] > 0 else map(figure, pair)
    return used, bound_in_words(limit["kind"], bound, limit.get("per")), verdict(limit)


def is_proved(result: Mapping[str, Any]) -> bool:
    """The one verdict: the interval of its `gain` lies above 0, and there are no `doubts`."""
    return bool(result.get("gain") and result["gain"]["low"] > 0 and not result.get("doubts"))


def policy_line(reward: Mapping[str, float], result: Mapping[str, Any]) -> str:
    """Whether the policy pays. `result` holds its `context_free`, `gain` and `doubts`."""
    exact = reward["low"] == reward["high"]
    start = f"The policy earns {figure(reward['mean']) if exact else with_interval(reward)} a round"
    if not (gain := result["gain"]):
        return f"{start}; no fixed mix of arms is known to keep the same limits."
    finding = "within the noise, so there is no proof that the context pays"
    if is_proved(result):
        finding = "more than noise"
    elif result.get("doubts") and (gain["low"] > 0 or gain["high"] < 0):
        finding = "not proved, since the log has failed a check"
    elif gain["high"] < 0:
        finding = "a loss beyond the noise: use the fixed mix"
    return (
        f"{start}, and the best fixed mix on the same budget "
        f"{rounded(result['context_free'])[0]}. The difference, {with_interval(gain)}, is "
        f"{finding}."
    )


def evidence_lines(result: Mapping[str, Any]) -> list[str]:
    """What a verdict rests on: the latest rows, the clusters, and the doubts."""
    lines = []
    if (latest := result.get("latest")) and latest["gain"]:
        lines.append(
            f"On the {latest['rows']:,} rows since {latest['since']}, the difference is "
            + with_interval(latest["gain"])
            + ("." if latest["agrees"] else ", which does not agree with the earlier ones.")
        )
    if result.get("cluster"):
        lines.append(f"Rows are grouped by {result['cluster']}, and each group counts as one.")
    return lines + [f"Doubt: {doubt}" for doubt in result.get("doubts", ())]


def left_out_lines(left_out: Mapping[str, str]) -> list[str]:
    lines = [f"Left out of the context: {name}, which {why}." for name, why in left_out.items()]
    more = [f"{len(lines) - MOST_LEFT_OUT:,} more columns are left out."]
    return lines[:MOST_LEFT_OUT] + more * (len(lines) > MOST_LEFT_OUT)


def margin_line(confidence: float, costs: Mapping[str, float], scope: str) -> str:
    cost = figure(float(format(max(costs["reward"], 0), ".2g")))
    return (
        f"A learned use keeps its limit with {confidence:.0%} confidence. By the model, that "
        f"margin costs {cost} of reward {scope}."
    )


def _added_lines(policy: Mapping[str, Any]) -> list[str]:
    """What the policy adds over the control."""
    if not (added := policy.get("incremental")):
        return []
    uses = [f"{with_interval(own)} of {name}" for name, own in added.items() if name != "reward"]
    line = (
        f"Beside giving everyone {policy['control']}, it adds {with_interval(added['reward'])} of "
        f"reward a round{', and ' * bool(uses)}{', '.join(uses[:MOST_NAMED])}."
    )
    returns = [(name, own) for name, own in policy["return_on_spend"].items() if own]
    return [
        " ".join(
            [line]
            + [f"Each unit of {n} returns {with_interval(own)}." for n, own in returns[:MOST_NAMED]]
        )
    ]


def policy_lines(policy: Mapping[str, Any]) -> list[str]:
    """The verdict of a run on a log. One from an earlier release lacks some of its entries."""
    lines = [policy_line(policy["reward"], policy)]
    if (needed := policy.get("rows_needed")) and policy["gain"]["low"] <= 0:
        rows = float(f"{needed:.2g}")
        lines.append(f"If the gain is as estimated, about {rows:,.0f} rows would prove it.")
    lines += _added_lines(policy)
    if effects := policy.get("effects"):
        best = sorted(effects, key=lambda arm: -effects[arm]["mean"])[:MOST_NAMED]
        shares = {arm: policy.get("effects_cover", {}).get(arm, 1) for arm in best}
        told = "; ".join(
            f"{arm} {with_interval(effects[arm])}"
            + f" in {share:.0%} of the rows" * (share < 0.995)
            for arm, share in shares.items()
        )
        more = f"; and {len(effects) - len(best):,} more arms" * (len(effects) > len(best))
        lines.append(f"Each arm's effect on the reward, against {policy['control']}: {told}{more}.")
    if policy.get("covers", 1) < 0.995:
        lines.append(
            f"The log compares arms in {policy['covers']:.0%} of its rows. In the others a plan "
            "keeps to what the log did, as far as the limits allow."
        )
    if margin := policy.get("safety_margin"):
        lines.append(margin_line(margin["confidence"], margin["costs"], "a round"))
    if leaning := policy.get("leans_on"):
        lines.append(f"It leans most on {', '.join(list(leaning)[:MOST_NAMED])}.")
    return lines + left_out_lines(policy.get("left_out", {})) + evidence_lines(policy)


def reward_rows(summary: Mapping[str, Any]) -> list[tuple[str, float]]:
    """The run's reward per round, and what it can be compared with."""
    label = "reward per round" + (" (replay estimate)" if "replay" in summary else "")
    rows = [(label, summary["mean_reward"])]
    if summary["stopped_early"]:
        rows.append(("  over the whole horizon", summary["total_reward"] / summary["horizon"]))
    if summary["optimum"] is not None:
        rows.append((OPTIMUM_LABELS[summary["optimum_kind"]], summary["optimum"]))
    if summary["context_free"] is not None:
        rows.append(("best context-free mix", summary["context_free"]))
    return rows


def data_notes(summary: Mapping[str, Any]) -> list[str]:
    """Which columns and rows were used."""
    lines = []
    if "context" in summary:
        lines.append(f"Context: {', '.join(summary['context']) or 'none'}.")
    if "policy" not in summary:
        lines += left_out_lines(summary.get("left_out", {}))
    if dropped := summary.get("rows_dropped"):
        rows = f"{dropped:,} of {summary['rows']:,} rows"
        lines.append(f"Dropped {rows} for a missing outcome or arm.")
    return lines


def notes(summary: Mapping[str, Any]) -> list[str]:
    """What a reader must know about the data and how much of it was played."""
    lines = data_notes(summary)
    if (replay := summary.get("replay")) and not replay["rows_kept"]:
        return [*lines, "Replay kept no row, so it says nothing of the learner or the limits."]
    if replay:
        line = f"Replay kept {replay['rows_kept']:,} of {replay['rows_read']:,} rows."
        if any(limit["bound"] != limit["stated_bound"] for limit in summary["limits"]):
            line += " Total bounds are scaled to the kept rows."
        if replay["clip"]:
            line += f" {replay['rows_clipped']:,} propensities were clipped at {replay['clip']:g}."
        if replay["rows_kept"] < FEWEST_TELLING_ROUNDS:
            line += " That is too few for the figures to mean much."
        lines.append(line)
        source = "every row that had gone by" if replay["learn_from"] == "all" else "the kept rows"
        lines.append(
            f"Replay estimates this learner's results while it learns, from {source}."
            + " For its policy's, run `cbwlc evaluate` on another log." * ("policy" not in summary)
        )
    if any(limit["relative_violation"] > LARGE_MISS for limit in summary["limits"]):
        lines.append(
            "A miss this large suggests a bound that no policy can meet, or too few rounds to "
            "learn how. Try a looser bound, or budget=strict."
        )
    if summary["stopped_early"]:
        lines.append(
            f"The run stopped after {summary['rounds']:,} of {summary['horizon']:,} rounds."
        )
    return lines
