"""Estimate the learned policy's reward and use on another log, or score it on a table.

  cbwlc evaluate RUN later.csv
  cbwlc evaluate RUN later.csv --rules env.propensity=estimate

The policy is the one that `cbwlc decide` would apply to the log's rows. A data file is read by the
run's own roles. Give a task file if they differ. Limits in it, or in overrides, replace the run's.
"""

import argparse
import json
from typing import Any

from cbwlc_torch.cli import overrides
from cbwlc_torch.cli.console import add_run
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.reports import terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "cbwlc evaluate RUN DATA_OR_TASK [KEY=VALUE ...] [--rules | --column NAME]"
    add_run(parser)
    parser.add_argument("task", metavar="DATA_OR_TASK", help="the log, or its task file")
    parser.add_argument("--rules", action="store_true", help="score the policy's few rules")
    parser.add_argument("--column", metavar="NAME", help="score the arms in this column")
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")


def _from_task(options: argparse.Namespace) -> dict[str, Any]:
    from cbwlc_torch.cli.compose import compose
    from cbwlc_torch.core import building
    from cbwlc_torch.envs import LabelsEnv, LoggedEnv, TableEnv
    from cbwlc_torch.runs import experiment

    config = compose([options.task, *options.overrides])
    experiment.check_keys(config)
    log = building.prepare(experiment.split_delay(config["env"])[0], "env", nested=False)
    if log.func not in (LoggedEnv, TableEnv, LabelsEnv):
        raise CbwlcError(f"{options.task} must describe a file: a log, a table or labelled rows.")
    return {"limits": config["budget"].get("limits"), **log.keywords}


def run(options: argparse.Namespace) -> None:
    from cbwlc_torch.offline.policy import Policy

    if options.task.lower().endswith((".yaml", ".yml")):
        keys = _from_task(options)
    else:
        given = overrides.parse(options.overrides, ["budget.limits", "env"])
        keys = {"limits": given["budget.limits"], "path": options.task, **given["env"]}
    policy = Policy(options.run, trust=options.trust)
    result = policy.evaluate(rules=options.rules, column=options.column, **keys)
    if options.json:
        print(json.dumps(result, indent=2))
    else:
        terminal.show_evaluation(result)
