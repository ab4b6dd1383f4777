"""Write report.html in the folder of a run or a sweep.

A sweep also gets a folder `report`, with its tables as CSV, its figures as PDF, and its mean curves
for TensorBoard.

  cbwlc report SWEEP --baseline preset=linucb
"""

import argparse

from cbwlc_torch.core import atomic
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.reports.terminal import say
from cbwlc_torch.runs.run_folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="RUN_OR_SWEEP")
    about = "the method that the others are paired with; by default the sweep's first"
    parser.add_argument("--baseline", metavar="KEY=VALUE[,...]", help=about)


def run(options: argparse.Namespace) -> None:
    from cbwlc_torch.reports.run_page import run_page
    from cbwlc_torch.reports.sweep_page import FILES, sweep_page

    folder = RunFolder.of(options.folder)
    if (is_run := folder.config.exists()) and options.baseline:
        raise CbwlcError(f"--baseline is for a sweep, and {folder.path} is a single run.")
    page = run_page(folder) if is_run else sweep_page(folder.path, options.baseline)
    atomic.write_text(folder.path / "report.html", page)
    say(f"Report: {folder.path / 'report.html'}")
    if not is_run:
        say(f"Tables and figures: {folder.path / FILES}")
