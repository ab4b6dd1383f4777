"""Look after the books of a bandit in service. All of it works while the server runs.

cbwlc books bandits.yaml backup FILE       write a checkpoint of everything
cbwlc books bandits.yaml restore FILE      start a store that lacks the bandit from it
cbwlc books bandits.yaml decision ID       show one choice, with its reasons
cbwlc books bandits.yaml waiting           list the choices whose use is unreported
cbwlc books bandits.yaml settle cancel     cancel those; or `settle held`, to book their holds
cbwlc books bandits.yaml forget KEY=VALUE  erase the contexts and log lines that match
"""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any

from cbwlc_torch.cli.deploy import existing, named
from cbwlc_torch.cli.serve import bandits_in
from cbwlc_torch.errors import CbwlcError, one_of
from cbwlc_torch.reports.terminal import say

ACTIONS = ("backup", "restore", "decision", "waiting", "settle", "forget")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="BANDITS.yaml", help="as for `cbwlc serve`")
    parser.add_argument("action", choices=ACTIONS)
    parser.add_argument("--name", help="the bandit, if the file has several")
    parser.add_argument("--older-than", type=float, default=3600, metavar="SECONDS", help="3600")
    parser.add_argument("--trust", action="store_true", help="allow importing what FILE names")


def _restore(arguments: dict[str, Any], backup: str, trust: bool) -> None:
    from cbwlc_torch.core.database import Database
    from cbwlc_torch.live.bandit import Bandit

    store, name = arguments["store"], arguments["name"]
    with contextlib.closing(database := Database(store)):
        query = "SELECT 1 FROM cbwlc_bandits WHERE bandit = ?"
        if database.has_table("cbwlc_bandits") and database.read(query, [name]):
            raise CbwlcError(
                f"{database.name} holds {name!r} already. Name a new store in the file."
            )
    Bandit.load(backup, trust=trust, store=store, name=name).close()
    say(f"{name} is restored. What was spent since the backup is off its books.")


def _decision(bandit: Any, id: str) -> dict[str, Any]:
    """The id is the caller's own text, or else JSON, as `waiting` prints it."""
    from cbwlc_torch.live.books.choices import UnknownChoice

    try:
        found: dict[str, Any] = bandit.decision(id)
    except UnknownChoice as error:
        try:
            found = bandit.decision(json.loads(id))
        except ValueError:
            raise error from None
    if found["context"] is not None:
        with contextlib.suppress(CbwlcError):  # its candidates or its `known` are not kept
            found["as it is judged now"] = bandit.explain(found["context"])
    return found


def _settle(bandit: Any, how: str, older_than: float) -> None:
    for id in (ids := bandit.waiting(older_than)):
        found = bandit.decision(id)
        if how == "cancel" and found["state"] in ("waiting", "expired") and not found["used"]:
            bandit.cancel(id)
        else:  # it was carried out, so it cost something and stays a round
            bandit.spend(id, found["held"], key="settled", last=True)
    say(f"{len(ids):,} choices are settled.")


def run(options: argparse.Namespace) -> None:
    from cbwlc_torch.serving.bandits import opened

    action, words, each = options.action, options.overrides, bandits_in(options.file)
    is_match = action == "forget" and words and all("=" in word for word in words)
    if not is_match and (action == "forget" or len(words) != (action != "waiting")):
        raise CbwlcError(f"See `cbwlc books --help` for what {action} takes.")
    if action == "restore":
        _restore(named(each, options.name, options.file), words[0], options.trust)
        return
    with contextlib.closing(
        opened(existing(each, options.name, options.file), applies=False)
    ) as bandit:
        if action == "backup":
            bandit.save(words[0])
            say(f"The backup is in {words[0]}.")
        elif action == "decision":
            print(json.dumps(_decision(bandit, words[0]), indent=2, default=str))
        elif action == "waiting":
            print(*map(json.dumps, bandit.waiting(options.older_than)), sep="\n")
        elif action == "settle":
            _settle(bandit, one_of("settle", words[0], ("cancel", "held")), options.older_than)
        else:
            count = bandit.forget(**dict(word.split("=", 1) for word in words))
            say(f"The contexts or lines of {count:,} choices are erased.")
