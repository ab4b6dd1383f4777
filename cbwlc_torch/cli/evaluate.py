"""Estimate the learned policy's reward and use on another log, or score it on a table.

The policy is the one that `cbwlc decide` would apply to the log's rows. Limits in the task file,
or given as overrides, replace the run's.
"""

import argparse
import json

from cbwlc_torch.cli.console import add_run
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.reports import terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "cbwlc evaluate RUN TASK.yaml [KEY=VALUE ...] [--json] [--trust]"
    add_run(parser)
    parser.add_argument("task", metavar="TASK.yaml", help="the log's task file")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


def run(options: argparse.Namespace) -> None:
    from cbwlc_torch.cli.compose import compose
    from cbwlc_torch.core import building
    from cbwlc_torch.envs import LabelsEnv, LoggedEnv, TableEnv
    from cbwlc_torch.offline.policy import Policy
    from cbwlc_torch.runs import experiment

    config = compose([options.task, *options.overrides])
    experiment.check_keys(config)
    log = building.prepare(config["env"], "env", nested=False)
    if log.func not in (LoggedEnv, TableEnv, LabelsEnv):
        raise CbwlcError(f"{options.task} must describe a file: a log, a table or labelled rows.")
    result = Policy(options.run, trust=options.trust).evaluate(
        config["budget"].get("limits"), **log.keywords
    )
    if options.json:
        print(json.dumps(result, indent=2))
    else:
        terminal.show_evaluation(result)
