"""Write report.html in the folder of a run or a sweep."""

import argparse

from cbwlc_torch.core import atomic
from cbwlc_torch.reports.terminal import say
from cbwlc_torch.runs.run_folder import RunFolder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="RUN_OR_SWEEP")


def run(options: argparse.Namespace) -> None:
    from cbwlc_torch.reports.run_page import run_page
    from cbwlc_torch.reports.sweep_page import sweep_page

    folder = RunFolder.of(options.folder)
    page = run_page(folder) if folder.config.exists() else sweep_page(folder.path)
    atomic.write_text(folder.path / "report.html", page)
    say(f"Report: {folder.path / 'report.html'}")
