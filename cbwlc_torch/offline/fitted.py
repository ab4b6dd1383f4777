"""A policy that is fitted from Python, without a replay, and the run's folder that it can leave."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from cbwlc_torch.core import atomic
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.game.recipe import Recipe, Spec
from cbwlc_torch.offline.final_fit import FEWEST_ROWS, FinalFit, Task
from cbwlc_torch.offline.fitting.regressors import is_regressor
from cbwlc_torch.runs import checkpoints, service
from cbwlc_torch.runs.run_folder import RunFolder

SAVED_BY = "Policy.save"


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """As the commands have by default. Sums are then the same to the last bit, and no slower."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode(False):
            yield
    finally:
        torch.set_num_threads(before)


def task_for(
    log: LoggedEnv, model: Any, models: Mapping[str, Any], budget: Spec, seed: int
) -> Task:
    """A regressor cannot learn online. So where the policy goes live, the default takes its
    place."""
    learned = [outcome.name for outcome in log.problem.outcomes if outcome.is_learned]
    chosen = dict.fromkeys(learned, model) | dict(models)
    regressors = {name: own for name, own in chosen.items() if is_regressor(own)}
    models = {**models, **dict.fromkeys(regressors, "mlp")}
    recipe = Recipe("mlp" if is_regressor(model) else model, budget=budget, models=models)
    return Task(log, recipe, seed, regressors=regressors)


def fit(task: Task) -> dict[str, Any]:
    """A checkpoint's content. Its online learner knows nothing until `with_service`."""
    log = task.env
    if len(log.usable_rows) < FEWEST_ROWS:
        raise CbwlcError(f"A policy needs {FEWEST_ROWS} rows, not {len(log.usable_rows)}.")
    problem = log.problem.with_limits(log.problem.every_limit, log.length)
    game, final = task.recipe.build(problem, task.seed), FinalFit(task)
    list(final.steps())
    facts = {key: fact for key, fact in log.facts().items() if key != "replay"}
    # Parts such as a lambda have no name, which matters only once the policy is saved.
    parts = checkpoints.content_of(game, Recipe(), task.seed)
    return parts | checkpoints.content_of_data(log) | {"final": final.state_dict(), "facts": facts}


def with_service(content: Mapping[str, Any], task: Task) -> dict[str, Any]:
    """Its online learner has studied the log, so that a run can start from it."""
    problem, rounds = Problem.from_plain(content["problem"]), service.rounds_of(task.env)
    service.study(game := task.recipe.build(problem, task.seed, quiet=True), rounds, problem)
    return {**content, **checkpoints.content_of(game, task.recipe, task.seed), "service": rounds}


def limit_entries(problem: Problem) -> list[dict[str, Any]]:
    """As much as a run's summary has of them before any round."""
    return [
        {"resource": c.resource, "kind": c.kind, "per": getattr(c, "per", None)}
        | {"stated_bound": c.bound if abs(c.bound) < float("inf") else None}
        for c in problem.every_limit
    ]


def write_folder(path: Path, content: Mapping[str, Any], problem: Problem) -> None:
    """It replaces a policy that was saved there before, but never a run."""
    folder = RunFolder(path)
    if not (folder.config.is_file() and folder.read_config().get("saved_by") == SAVED_BY):
        folder.claim({"saved_by": SAVED_BY} | dict(content.get("run", {}).get("config", {})))
    verdict = (content.get("final") or {}).get("verdict")
    summary = content.get("facts", {"rows": 0, "rows_dropped": 0})
    summary = summary | {"limits": limit_entries(problem), "policy": verdict}
    checkpoints.write_content(folder.checkpoint, content)
    atomic.write_text(folder.summary, json.dumps(summary, indent=2, ensure_ascii=False) + "\n")
