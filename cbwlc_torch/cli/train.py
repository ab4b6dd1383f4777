"""Run, or sweep. With no arguments: the bundled routing data.

  cbwlc train task.yaml model=linear budget.limits.usd.at_most=25
  cbwlc train -m seed=0,1,2 primal=squarecb,greedy sweep=joblib
  cbwlc train -m experiment=baselines

Groups, with the default first:
  model   mlp linear ogd finite neural_linear neural_tangent means
  primal  squarecb fastcb ucb thompson softmax greedy plain_squarecb exp3p exp3s one_point kernel
  dual    auto hedge fixed_share gradient virtual_queue doubling
  budget  paced strict hard_stop even
  preset  none paper drifting; linucb lints neural_ts lincbwk squarecbwk virtual_queue
          doubling_pgd neural_linear_ts neural_tangent_ts
  env     llm_routing pendigits open_bandit thornton; table logged labels; synthetic knapsacks han
          pricing bidding replenished fair catalogue candidates specialists wheel convex switching
  logger  tensorboard csv mlflow none
  sweep   serial joblib slurm submitit_local optuna

`--cfg job` prints the whole configuration without running it.
"""

import argparse
import json
import os
import shlex
import sys
from pathlib import Path

import yaml

from cbwlc_torch.cli import completion
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.reports.terminal import say
from cbwlc_torch.resources import shipped

THREAD_POOLS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "cbwlc train [TASK.yaml] [KEY=VALUE ...] [-m]"
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over a,b,c values")


def _say_best_trial(sweep: Path) -> None:
    if (results := sweep / "optimization_results.yaml").is_file():
        best = yaml.safe_load(results.read_text(encoding="utf-8"))
        overrides = (f"{key.lstrip('+')}={value}" for key, value in best["best_params"].items())
        say(f"Best trial, with the objective {best['best_value']:.4g}: {shlex.join(overrides)}")


def run(options: argparse.Namespace) -> None:
    given = options.overrides
    if set(given) & set(completion.FLAGS) and not given[-1].startswith("query="):
        print(completion.script_for(given[-1]))
        return
    from unittest import mock

    import hydra

    from cbwlc_torch.cli import compose, jobs

    environment = {"HYDRA_FULL_ERROR": "1"}  # so that errors reach us to be worded
    environment[jobs.COMMAND_VARIABLE] = json.dumps(
        ["cbwlc", "train", *given, *["-m"] * options.multirun]
    )
    if options.multirun:  # workers inherit these, and so do not oversubscribe the cores
        environment |= {name: os.environ.get(name, "1") for name in THREAD_POOLS}
    jobs.SweepFolder.latest = None
    failure = None
    with compose.worded_errors():
        arguments = compose.hydra_arguments(options.overrides, options.multirun)
        main = hydra.main(str(shipped("conf")), "config", version_base="1.3")(jobs.job)
        command_line = ["cbwlc", *arguments, *["-m"] * options.multirun]
        try:
            with (
                mock.patch.object(sys, "argv", command_line),
                mock.patch.dict(os.environ, environment),
            ):
                main()
        except Exception as error:
            if type(error).__module__.startswith("submitit") and not any(
                Path(jobs.SweepFolder.latest or "").rglob("error.txt")
            ):
                raise CbwlcError(f"Slurm did not run a job: {error}") from error
            if not jobs.SweepFolder.latest or not any(jobs.SweepFolder.latest.rglob("error.txt")):
                raise
            failure = error
    if sweep := jobs.SweepFolder.latest:
        _say_best_trial(sweep)
        say(f"Files: {sweep}")
        if (named := sweep / jobs.NAMED_RUNS).is_dir():
            say(f"To compare the runs by name: tensorboard --logdir {shlex.quote(str(named))}")
        failed, finished = (len(list(sweep.rglob(name))) for name in ("error.txt", "summary.json"))
        if failed:
            message = (
                f"{failed} of {failed + finished} jobs failed; each has an error.txt in its folder."
            )
            raise CbwlcError(message) from failure
