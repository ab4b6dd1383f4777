"""The `cbwlc` command. Each command imports what it needs only when it runs."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

from cbwlc_torch import __version__
from cbwlc_torch.cli import books, decide, deploy, evaluate, init, report, resume, serve, train
from cbwlc_torch.cli.console import plain_warnings, refuse
from cbwlc_torch.core.urls import hide_password
from cbwlc_torch.errors import CbwlcError

COMMANDS = {
    "train": train,
    "resume": resume,
    "init": init,
    "evaluate": evaluate,
    "decide": decide,
    "report": report,
    "serve": serve,
    "deploy": deploy,
    "books": books,
}
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows code page lacks most characters
            stream.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(
        "cbwlc", description="Contextual bandits that keep to budgets."
    )
    parser.add_argument("--version", action="version", version=f"cbwlc-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        text = module.__doc__ or ""
        command = commands.add_parser(
            name,
            help=text.splitlines()[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(command)
    # Overrides are whatever is left, so that they may stand before, between or after the options.
    options, rest = parser.parse_known_args(arguments)
    if rest and options.command in ("resume", "report", "serve"):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.overrides = [hide_password(a) if "://" in a and "postgres" in a else a for a in rest]
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # for users' `_target_` modules, as under `python -m`
    try:
        with plain_warnings():
            COMMANDS[options.command].run(options)
    except CbwlcError as error:
        refuse(error)
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0
