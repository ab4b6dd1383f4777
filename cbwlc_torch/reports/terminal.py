"""Short tables for the terminal. Nothing here is read as markup."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cbwlc_torch.core.limits import group_name
from cbwlc_torch.display import words

if TYPE_CHECKING:
    from cbwlc_torch.offline.allocation.decided import Decided

ESTIMATORS = {
    "exact": "exact",
    "dr": "doubly robust",
    "snips": "self-normalised IPS",
    "ips": "IPS",
    "dm": "direct method",
    "logging": "the logging policy",
}


def say(line: str, error: bool = False) -> None:
    from rich.console import Console  # only now, since `init` has no other use for it
    from rich.text import Text

    console = Console(stderr=error, highlight=False, soft_wrap=True)
    console.print(Text("\n".join(map(words.printable, line.split("\n")))))


def table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_header=bool(header), show_edge=False, pad_edge=False)
    cells = [[Text(words.printable(cell)) for cell in row] for row in rows]
    for title in header or [""] * len(cells[0]):
        grid.add_column(Text(words.printable(title)), overflow="fold")
    for row in cells:
        if row[-1].plain.startswith(("kept", "broken")):
            row[-1].stylize("green" if row[-1].plain == "kept" else "bold red")
        grid.add_row(*row)
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 200
    console.print(grid)


def show_run(summary: Mapping[str, Any], folder: Path) -> None:
    from cbwlc_torch.tables.candidates import ID

    if summary.get("rounds"):  # `Policy.fit` plays none
        rows = [[label, words.figure(value), "", ""] for label, value in words.reward_rows(summary)]
        table(rows + [[c["resource"], *words.limit_cells(c)] for c in summary["limits"]])
    for line in words.notes(summary) if "rounds" in summary else ():
        say(words.printable(line))
    if own := [name for name in summary.get("candidate_columns", ()) if name != ID]:
        say(words.printable(f"Taken as known of each arm before the choice: {', '.join(own)}."))
    if policy := summary.get("policy"):
        from cbwlc_torch.offline.sections import segment_table

        for line in words.policy_lines(policy):
            say(words.printable(line))
        for column in policy.get("report_by", {}):
            table(*segment_table(policy, column)[::-1])
    say(f"Files: {folder}")


def show_evaluation(result: Mapping[str, Any]) -> None:
    rows, is_exact = [], "exact" in result["reward"]
    for name, found in [("reward", result["reward"]), *result["resources"].items()]:
        for index, key in enumerate(["exact"] if is_exact else list(ESTIMATORS)[1:]):
            figures = (
                words.rounded(found[key])[0],
                "" if is_exact else words.interval(found[key]),
            )
            rows.append(["" if index else name, ESTIMATORS[key], *figures])
    table(rows, ["per round", "estimate", "mean", "95% interval"])
    if result["limits"]:
        say("")
        table(
            [
                c["resource"],
                words.bound_in_words(
                    c["kind"], None if "bounds" in c else c["bound"], c.get("per")
                ),
                c["verdict"],
            ]
            for c in result["limits"]
        )
    say("\n" + words.policy_line(result["reward"]["dr"], result))
    for line in words.evidence_lines(result):
        say(words.printable(line))
    if seen := result["rows_out_of_fold"]:
        say(f"The run trained on {seen:,} of these rows. Each goes by the fit that left it out.")
    if is_exact:
        return
    dropped = f" ({result['rows_dropped']:,} more had no outcome)" if result["rows_dropped"] else ""
    say(
        f"Effective sample size: {result['effective_rows']:,.0f} "
        f"of {result['rows']:,} rows{dropped}."
    )
    say("Go by the doubly robust rows. The direct method's interval omits its model's error.")


def show_allocation(decided: "Decided", known: Sequence[str], path: Path) -> None:
    count = len(decided.rows)
    counts = decided.rows["arm"].value_counts().sort("count", "arm", descending=[True, False])
    table(
        ([str(arm), f"{n:,}", f"{n / count:.1%}"] for arm, n in counts.head(20).iter_rows()),
        ["arm", "rows", "share"],
    )
    rows = []
    for name, total in decided.totals.items():
        bounds = [
            words.bound_in_words(
                c.kind, None if getattr(c, "named", ()) else c.bound, getattr(c, "per", None)
            )
            for c in decided.limits
            if c.resource == name
        ]
        basis = "exact" if name in known else "predicted"
        shown = [words.figure(total), words.figure(total / count)]
        if name in decided.intervals:
            ends = dict(
                zip(("mean", "low", "high"), (total, *decided.intervals[name]), strict=True)
            )
            shown = [words.rounded({k: v / n for k, v in ends.items()})[0] for n in (1, count)]
            basis = f"95%: {words.interval(ends)}"
        rows.append([name, *shown, basis, ", ".join(bounds)])
    say("")
    table(rows, ["", "total", "per row", "", "within"])
    for limit, groups in decided.by_group.items():
        nearest = sorted(groups, key=lambda g: abs(groups[g]["bound"] - groups[g]["used"]))[:20]
        say(f"\n'{limit}': the {len(nearest)} of {len(groups):,} groups nearest their bounds")
        shown_groups = ([group_name(g), *map(words.figure, groups[g].values())] for g in nearest)
        table(shown_groups, ["group", "expected", "bound"])
    if decided.by_price:
        say("\nLimits on means are kept by the fitted prices: over many rows, and not by these.")
    elif decided.intervals:
        say("\nThe intervals hold if these rows are like the log's.")
    else:
        say("\nPredictions for the chosen arms tend to flatter them; `cbwlc evaluate` does not.")
    if decided.confidence and decided.safety_margin:
        say(words.margin_line(decided.confidence, decided.safety_margin, "in all"))
    say(f"Wrote {count:,} rows to {path}")
