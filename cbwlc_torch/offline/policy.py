"""A trained model applied to a whole table: to allocate its rows, or to estimate its value."""

import contextlib
import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl
import torch
from torch import Tensor

from cbwlc_torch.core import building
from cbwlc_torch.core.limits import Limit, changed_limits
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.display import words
from cbwlc_torch.envs import LabelsEnv, LoggedEnv, Population, TableEnv
from cbwlc_torch.envs.amounts import required
from cbwlc_torch.envs.base import Limits
from cbwlc_torch.envs.files import FileEnv, shown_in
from cbwlc_torch.envs.groups import read_groups
from cbwlc_torch.envs.specimen import warn_of_shift
from cbwlc_torch.envs.table import FullInformation
from cbwlc_torch.errors import CbwlcError, number, unknown, warn, whole
from cbwlc_torch.game.recipe import Recipe, Spec
from cbwlc_torch.offline import fitted
from cbwlc_torch.offline.allocation import pricing
from cbwlc_torch.offline.allocation.allocator import Allocator
from cbwlc_torch.offline.allocation.decided import Decided, as_pandas
from cbwlc_torch.offline.allocation.new_rows import NewRows, with_positions
from cbwlc_torch.offline.estimates.assessment import assess, assess_table
from cbwlc_torch.offline.estimates.estimators import Estimate
from cbwlc_torch.offline.estimates.scored_arms import Matched, by_column
from cbwlc_torch.offline.final_fit import Task
from cbwlc_torch.offline.predictor import Predictor
from cbwlc_torch.offline.verdict import warn_of_unsupported_arms
from cbwlc_torch.runs import checkpoints
from cbwlc_torch.tables.numbers import fits_its_marks
from cbwlc_torch.tables.reading.datasets import is_dataset
from cbwlc_torch.tables.reading.frames import is_pandas
from cbwlc_torch.tables.reading.reader import read_table
from cbwlc_torch.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SEEN_BEFORE = 0.02  # the share of the training log's marks that makes a log the same one


class Policy:
    """What `cbwlc decide` applies and `cbwlc evaluate` estimates. See docs/policy.md.

    `run` is a run's folder or a checkpoint. `trust` allows importing classes of your own that it
    names. `Policy.fit` makes one from a log.
    """

    def __init__(self, run: str | Path, *, trust: bool = False) -> None:
        self._open(saved := checkpoints.read(run, trust), None)
        if (
            self._run
            and not saved.path.with_name("summary.json").exists()
            and saved.path.with_name("config.yaml").exists()
        ):
            warn(f"{saved.path.parent} has not finished. `cbwlc resume` would complete it.")

    def _open(self, saved: checkpoints.Checkpoint, task: Task | None) -> None:
        self._content, self._task = saved.content, task
        self._predictor, self._encoder = Predictor(saved, task and task.recipe), saved.encoder()
        self._allocator = Allocator(self._predictor, saved.content.get("specimen"))
        self._run: Mapping[str, Any] = saved.content.get("run") or {}
        self._env: Mapping[str, Any] = self._run.get("config", {}).get("env", {})
        self.problem: Problem = self._predictor.game.problem

    @classmethod
    def fit(
        cls,
        data: Any,
        *,
        limits: Limits | None = None,
        seed: int = 0,
        model: Spec = "mlp",
        models: Mapping[str, Spec] | None = None,
        budget: Spec = "paced",
        **keys: Any,
    ) -> "Policy":
        """Fit the policy that `cbwlc train` would, on a log in a frame, a dict or a file.

        `keys` are those of `LoggedEnv`: `arm`, `reward`, `propensity`, `resources`, `cluster` and
        so on. `model`, `models` and `budget` are as in a `Recipe`.

        >>> log = {"age": [20, 70] * 200, "offer": ["none", "none", "letter", "letter"] * 100}
        >>> log["bought"] = [0, 0, 0, 1] * 100
        >>> policy = Policy.fit(
        ...     log, arm="offer", reward="bought", propensity="uniform", model="linear",
        ...     resources={"mails": {"letter": 1}}, limits={"mails": {"mean_at_most": 0.5}})
        >>> policy.decide({"age": [20, 70]}).rows["arm"].to_list()
        ['none', 'letter']
        """
        building.check_keys(LoggedEnv, keys, "Policy.fit")
        policy, recipe = cls.__new__(cls), Recipe(model, budget=budget, models=models or {})
        with fitted.one_thread():
            keys |= {"path": data, "replayed": False}
            log = LoggedEnv(**keys, limits=limits, seed=seed)
            content = fitted.fit(task := Task(log, recipe, seed))
            policy._open(checkpoints.Checkpoint(Path("the policy"), content), task)
        return policy

    def save(self, path: str | Path) -> None:
        """Write a folder that `Policy`, `Bandit.load` and the commands open as they do a run's."""
        if self._task and "service" not in self._content:
            with fitted.one_thread():
                self._content = fitted.with_service(self._content, self._task)
        fitted.write_folder(Path(path), self._content, self.problem)

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` has under `policy`: its reward, its gain, each arm's effect."""
        if not (verdict := (self._content.get("final") or {}).get("verdict")):
            raise CbwlcError("Only a policy that was fitted on a whole log has a summary.")
        return copy.deepcopy(dict(verdict))

    def plot_frontier(self, resource: str | None = None) -> "Figure":
        """The reward as a bound moves: that on `resource`, or else the first."""
        from cbwlc_torch.offline.sections import frontier_figure

        if not (curves := self.summary["frontier"]):
            raise CbwlcError("The policy has no limit on a resource, so it has no frontier.")
        if (resource := resource or next(iter(curves))) not in curves:
            raise unknown("limited resource", resource, curves)
        return frontier_figure(self.summary, resource, fitted.limit_entries(self.problem))

    def plot_effects(self) -> "Figure":
        """Each arm against the control, with its interval."""
        from cbwlc_torch.offline.sections import effects_figure

        if self.summary.get("effects") == {}:
            raise CbwlcError("This log has no arms that can be compared by name.")
        if "effects" not in self.summary:
            raise CbwlcError("This run is from a release that measured no effects. Train it again.")
        return effects_figure(self.summary)

    def __repr__(self) -> str:
        with contextlib.suppress(CbwlcError):
            return "\n".join(map(words.printable, words.policy_lines(self.summary)))
        return f"<Policy among {len(self.problem.arms):,} arms>"

    def _repr_html_(self) -> str | None:
        from cbwlc_torch.display.page import render
        from cbwlc_torch.offline.sections import policy_sections

        with contextlib.suppress(CbwlcError):
            summary = {"policy": self.summary, "limits": fitted.limit_entries(self.problem)}
            return render("", "", policy_sections(summary), is_whole=False)
        return None

    def limits_with(self, changes: Limits | None) -> tuple[Limit, ...]:
        """The run's limits, with `changes` in place of those on the same sides. None lifts one."""
        limits = changed_limits(self.problem.every_limit, changes)
        names = [resource.name for resource in self.problem.resources]
        for resource in (changes or {}).keys() - {"reward", *names}:
            raise unknown("resource", resource, names, "budget.limits")
        return limits

    def _read(self, data: Any, format: Mapping[str, Any]) -> Table:
        """With the run's `env.format` if that fits the new file, and else with none of it."""
        stored = {
            key: value
            for key, value in (self._env.get("format") or {}).items()
            if value is not None
        }
        if stored.keys() - format.keys() and isinstance(data, str | os.PathLike):
            # The run's code page would garble a file in UTF-8, so it comes second.
            for encoding in dict.fromkeys([None, stored.get("encoding")]):
                with contextlib.suppress(CbwlcError):
                    table = read_table(data, stored | {"encoding": encoding} | dict(format))
                    if all(map(table.find, self._encoder.names)) and fits_its_marks(table):
                        return table
        return read_table(data, format)

    def _predicted(
        self, data: Any, format: Mapping[str, Any] | None, limits: tuple[Limit, ...]
    ) -> tuple[NewRows, Problem, Tensor]:
        specimen = self._allocator.specimen
        offered_all = bool(specimen and specimen["available"] is None)
        table, encoder = self._read(data, format or {}), self._encoder
        if self.problem.takes_any_arms:
            raise CbwlcError("This bandit was given candidates. Fit a policy on its log instead.")
        by_position = getattr(encoder, "by_position", False)
        new = NewRows(table, self._env, self.problem, offered_all, by_position)
        contexts, rows = encoder.encode(new.table), torch.arange(new.table.rows)
        if self.problem.candidate_features:
            contexts = shown_in(contexts, encoder, new.long, new.problem.arms)
        if specimen:
            warn_of_shift(self._encoder, new.table, specimen["extents"])
        problem = new.problem.with_limits(limits, len(rows))
        return new, problem, self._predictor.outcomes(problem, contexts, rows, new.known)

    def predict(self, data: Any, *, format: Mapping[str, Any] | None = None) -> Any:
        """A column for each outcome and arm, such as `reward_letter`, and a row for each of `data`.

        It is a Polars frame; or, for a pandas frame, a pandas frame with the same index.
        Candidates without fixed names get a row each, with their `arm` and a column an outcome.
        """
        new, problem, outcomes = self._predicted(data, format, ())
        if (long := new.long) and long.by_position:
            own = outcomes.numpy()[long.owner, long.place].T.copy()
            by_outcome = dict(zip((o.name for o in problem.outcomes), own, strict=True))
            frame = pl.DataFrame({"row": long.owner, "arm": long.names} | by_outcome)
            index = data.index if is_pandas(data) else None
            index = index[long.owner] if index is not None and new.is_unfolded else index
            return frame if index is None else as_pandas(frame, index)
        frame = pl.DataFrame(
            {
                f"{outcome.name}_{name}": outcomes[:, arm, column].contiguous().numpy()
                for column, outcome in enumerate(problem.outcomes)
                for arm, name in enumerate(problem.arms)
            }
        )
        return as_pandas(frame, None if new.long else data.index) if is_pandas(data) else frame

    def decide(
        self,
        data: Any,
        limits: Limits | None = None,
        *,
        explore: float = 0.0,
        seed: int | None = None,
        format: Mapping[str, Any] | None = None,
        by_price: bool | None = None,
    ) -> Decided:
        """Give each row of a file or frame an arm. Total bounds apply to these rows.

        `limits` replace the run's, as in `limits_with`. The share `explore` of the rows gets an arm
        at random, drawn with `seed`. `format` has the keys of `env.format`, for reading a file.

        With `by_price`, limits on means hold over many calls, by the fitted prices, and not within
        this one. That is the default for a single row.
        """
        explore, applied = number("explore", explore, 0, 1), self.limits_with(limits)
        seed = None if seed is None else whole("seed", seed, 0)
        new, problem, outcomes = self._predicted(data, format, applied)
        if self._predictor.final and not self._task:
            warn_of_unsupported_arms(self._predictor.final)
        offered = self._predictor.on_offer(new.available, len(outcomes))
        population = Population(outcomes, offered, *read_groups(new.table, problem.group_limits))
        if by_price is None:
            by_price = len(outcomes) == 1 and self._allocator.specimen is not None
        if by_price := bool(by_price and pricing.priced(applied)):
            plan, found = (
                self._allocator.by_price(problem, population, explore, seed),
                list[Estimate](),
            )
        else:
            plan, found = self._allocator.together(problem, population, explore, seed or 0)
        added = {"arm": new.names_of(plan.arm)}
        if explore:
            added["propensity"] = pl.Series(plan.propensity.numpy())
        totals = dict(zip((o.name for o in problem.outcomes), plan.totals.tolist(), strict=True))
        learned = {o.name: e for o, e in zip(problem.outcomes, found, strict=False) if o.is_learned}
        return Decided(
            new.with_arms(plan.arm, added),
            totals | {name: estimate.mean for name, estimate in learned.items()},
            applied,
            {name: (estimate.low, estimate.high) for name, estimate in learned.items()},
            new.whole.is_text,
            by_price,
            data.index if is_pandas(data) and (new.is_unfolded or not new.long) else None,
        )

    def _env_for(
        self, keys: dict[str, Any], limits: tuple[Limit, ...]
    ) -> LoggedEnv | FullInformation:
        """Unless `keys` state the arms and the reward, the run's roles fill in what they lack."""
        is_whole = "label" in keys or ("reward" in keys and keys.keys() & {"arm", "arms"})
        if not (is_whole or is_dataset(keys.get("path"))):
            keys["path"] = self._read(keys.get("path"), keys.pop("format", None) or {})
            roles = {key: self._env.get(key) for key in checkpoints.ROLES if key != "format"}
            keys = {key: role for key, role in roles.items() if role is not None} | keys
        keys |= {"percentiles": [c for c in limits if c.tail], "encoder": self._encoder}
        is_table = "propensity" not in keys and (
            keys.get("id") or ("arms" in keys and not keys.get("arm"))
        )
        is_labelled = "label" in keys or is_dataset(keys.get("path"))
        kind: Any = LabelsEnv if is_labelled else TableEnv if is_table else LoggedEnv
        building.check_keys(kind, keys, "env")
        return kind(**keys | ({"replayed": False} if kind is LoggedEnv else {}))  # type: ignore[no-any-return]

    def evaluate(
        self,
        data: Any = None,
        limits: Limits | None = None,
        *,
        rules: bool = False,
        column: str | None = None,
        **keys: Any,
    ) -> dict[str, Any]:
        """Estimate, per round, what `decide` would earn and use on a log or a full table.

        `keys` are those of an env on a file, and by default the run's own. `limits` are as for
        `decide`. With `rules` it scores the policy's rules instead, and with `column` the arms in
        that column. The result is what `cbwlc evaluate --json` prints.
        """
        if "path" not in keys:
            keys["path"] = required("path", data)
        elif data is not None:  # with `path`, the limits come first
            limits = data
        if rules and column is not None:
            raise CbwlcError("Score either the rules or a column, not both.")
        env = self._env_for(keys, applied := self.limits_with(limits))
        if column is not None:
            chosen = by_column(env, column)
        else:
            problem = self.problem.with_limits(applied, len(env.usable_rows))
            if env.long and env.by_position:
                problem = with_positions(problem, len(env.long.arms))
            matched = Matched(problem, env)
            if rules and not (self._content.get("final") or {}).get("rules"):
                raise CbwlcError("This run keeps no rules. Train it on a log, with the final fit.")
            chosen = (
                matched.by_rules(self._content["final"]["rules"])
                if rules
                else matched.by_policy(self._allocator)
            )
        if seen := column is None and self._has_seen(env):
            warn(
                f"The model was trained on this log ({env.table.source}), or on part of it, so "
                "these estimates flatter it. Evaluate on rows that it has not seen."
            )
        if isinstance(env, LoggedEnv):
            return assess(env, chosen, applied) | {"trained_on_this_log": seen}
        return assess_table(env, chosen, applied) | {"trained_on_this_log": seen}

    def _has_seen(self, env: FileEnv) -> bool:
        marks = self._run.get("row_marks")
        if marks is None or not len(marks):
            return False
        return bool(torch.isin(marks, env.row_marks()).double().mean() > SEEN_BEFORE)
