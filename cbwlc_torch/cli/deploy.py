"""Change a bandit that is in service: its model, its holdout or its limits.

  cbwlc deploy bandits.yaml
  cbwlc deploy bandits.yaml run
  cbwlc deploy bandits.yaml --rollback
  cbwlc deploy bandits.yaml --holdout 0.1 limits.usd.at_most=30

Alone, it applies what has changed in the file. It works on the store, so all workers follow at
once. The books and the waiting choices stay.
"""

import argparse
from pathlib import Path
from typing import Any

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


def named(each: dict[str, dict[str, Any]], name: str | None, file: Path) -> dict[str, Any]:
    """The arguments of that bandit of the `file`, or of its only one."""
    if name is None and len(each) > 1:
        raise CbwlcError(f"{file} has the bandits {quoted(each)}. Give one as --name.")
    if (name := name or next(iter(each))) not in each:
        raise unknown("bandit", name, each, str(file))
    return each[name]


def existing(each: dict[str, dict[str, Any]], name: str | None, file: Path) -> dict[str, Any]:
    if not (is_url(store := named(each, name, file)["store"]) or Path(store).exists()):
        raise CbwlcError(f"The store {store} does not exist. Start `cbwlc serve` first.")
    return named(each, name, file)


def run(options: argparse.Namespace) -> None:
    from cbwlc_torch.serving.bandits import opened

    runs = [word for word in options.overrides if "=" not in word or Path(word).exists()]
    limits = overrides.parse([w for w in options.overrides if w not in runs], ["limits"])["limits"]
    holdout = None if options.holdout is None else number("--holdout", options.holdout, 0, 1)
    if len(runs) + options.rollback > 1:
        raise CbwlcError("Give one run, or --rollback.")
    is_plain = not (runs or options.rollback or limits or holdout is not None)
    each = bandits_in(options.file)
    for name in each if is_plain and options.name is None else ():
        opened(existing(each, name, options.file), is_deploying=True).close()
        say(f"{name} is as the file has it.")
    if is_plain and options.name is None:
        return
    arguments = existing(each, options.name, options.file)
    name, bandit = arguments["name"], opened(arguments, is_deploying=is_plain)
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
