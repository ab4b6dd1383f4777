"""Change a bandit that is in service: its model, its holdout or its limits.

  cbwlc deploy bandits.yaml run
  cbwlc deploy bandits.yaml --rollback
  cbwlc deploy bandits.yaml --holdout 0.1 limits.usd.at_most=30

It works on the store, so all workers follow at once. The books and the waiting choices stay.
"""

import argparse
from pathlib import Path

from cbwlc_torch.cli import overrides
from cbwlc_torch.cli.serve import bandits_in
from cbwlc_torch.core.urls import is_url
from cbwlc_torch.errors import CbwlcError, number, quoted, unknown
from cbwlc_torch.reports.terminal import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "cbwlc deploy BANDITS.yaml [RUN | --rollback] [--name NAME] [--holdout SHARE]"
    parser.add_argument("file", type=Path, metavar="BANDITS.yaml", help="as for `cbwlc serve`")
    parser.add_argument("--name", help="the bandit, if the file has several")
    parser.add_argument("--rollback", action="store_true", help="undo the latest deployment")
    parser.add_argument("--holdout", type=float, metavar="SHARE", help="the control's share")
    parser.add_argument("--trust", action="store_true", help="allow importing what the run names")


def run(options: argparse.Namespace) -> None:
    from cbwlc_torch.serving.bandits import opened

    runs = [word for word in options.overrides if "=" not in word or Path(word).exists()]
    limits = overrides.parse([w for w in options.overrides if w not in runs], ["limits"])["limits"]
    holdout = None if options.holdout is None else number("--holdout", options.holdout, 0, 1)
    if len(runs) + options.rollback > 1 or not (
        runs or options.rollback or limits or holdout is not None
    ):
        raise CbwlcError("Give one run, or --rollback; or a --holdout, or limits.")
    each = bandits_in(options.file)
    if options.name is None and len(each) > 1:
        raise CbwlcError(f"{options.file} has the bandits {quoted(each)}. Give one as --name.")
    if (name := options.name or next(iter(each))) not in each:
        raise unknown("bandit", name, each, str(options.file))
    if not (is_url(store := each[name]["store"]) or Path(store).exists()):
        raise CbwlcError(f"The store {store} does not exist. Start `cbwlc serve` first.")
    bandit = opened(each[name])
    try:
        if runs:
            bandit.deploy(runs[0], trust=options.trust)
            say(f"{name} now goes on from {runs[0]}.")
        if options.rollback:
            bandit.rollback()
            say(f"{name} has its earlier model back.")
        if limits or holdout is not None:
            bandit.update(limits or None, holdout=holdout)
            say(f"{name} is updated. Its holdout is {bandit.status()['holdout']:g}.")
    finally:
        bandit.close()
