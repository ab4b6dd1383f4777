"""Give each new row an arm, within the limits.

  cbwlc decide RUN customers.csv --out plan.csv budget.limits.mails.at_most=5000

A bound given here replaces the run's on the same side, and null lifts it.
Totals apply to these rows.
"""

import argparse
from pathlib import Path

from cbwlc_torch import resources
from cbwlc_torch.cli import overrides
from cbwlc_torch.cli.console import add_run
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.reports import terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "cbwlc decide RUN DATA --out FILE [OPTION ...] [KEY=VALUE ...]"
    add_run(parser)
    parser.add_argument("data", metavar="DATA", help="the new rows, with the run's context columns")
    parser.add_argument(
        "--out", required=True, type=Path, metavar="FILE", help="csv, tsv, parquet, jsonl or xlsx"
    )
    parser.add_argument(
        "--explore",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="give this share of rows a random arm, and write the propensities",
    )
    parser.add_argument(
        "--confidence",
        type=float,
        metavar="CHANCE",
        help="that a learned use keeps its limit: 0.9 by default, and 0.5 aims at the bound",
    )
    parser.add_argument("--seed", type=int, metavar="N", help="for the exploration")
    parser.add_argument(
        "--by-price",
        action="store_true",
        default=None,
        help="keep limits on means over many calls, by the fitted prices, as for a single row",
    )


def run(options: argparse.Namespace) -> None:
    from cbwlc_torch.offline.allocation.calibration import CONFIDENCE
    from cbwlc_torch.offline.policy import Policy
    from cbwlc_torch.tables.writer import check_ending, write_table

    given = overrides.parse(options.overrides, ["budget.limits", "env.format"])
    check_ending(options.out)
    source = resources.resolve(options.data)
    if options.out.exists() and source.exists() and options.out.samefile(source):
        raise CbwlcError(f"--out {options.out} is the data file itself. Choose another name.")
    policy = Policy(options.run, trust=options.trust)
    decided = policy.decide(
        options.data,
        given["budget.limits"],
        explore=options.explore,
        seed=options.seed,
        by_price=options.by_price,
        confidence=CONFIDENCE if options.confidence is None else options.confidence,
        format=given["env.format"],
    )
    write_table(decided.rows, options.out, decided.from_text)
    known = [resource.name for resource in policy.problem.resources if not resource.is_learned]
    terminal.show_allocation(decided, known, options.out)
