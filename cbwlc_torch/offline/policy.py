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
from cbwlc_torch.envs.groups import read_groups, refuse_absent_promises
from cbwlc_torch.envs.specimen import warn_of_shift
from cbwlc_torch.envs.table import FullInformation
from cbwlc_torch.errors import CbwlcError, number, unknown, warn, whole
from cbwlc_torch.game.recipe import Spec
from cbwlc_torch.offline import fitted
from cbwlc_torch.offline.allocation import pricing
from cbwlc_torch.offline.allocation.allocator import Allocator, Planned
from cbwlc_torch.offline.allocation.calibration import CONFIDENCE
from cbwlc_torch.offline.allocation.decided import Decided, as_pandas
from cbwlc_torch.offline.allocation.new_rows import NewRows, with_positions
from cbwlc_torch.offline.allocation.pages import repeats_in
from cbwlc_torch.offline.estimates.assessment import assess, assess_table
from cbwlc_torch.offline.estimates.scored_arms import Matched, by_column
from cbwlc_torch.offline.final_fit import Task
from cbwlc_torch.offline.fitting.folds import Folds
from cbwlc_torch.offline.predictor import Predictor
from cbwlc_torch.offline.verdict import warn_of_unsupported_arms
from cbwlc_torch.runs import checkpoints
from cbwlc_torch.runs.encoders import encoders_of
from cbwlc_torch.tables.arm_columns import OFFERS, is_own_log, lists_offers
from cbwlc_torch.tables.encoders.columns import with_vectors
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
    names. `encoders` gives again those that it cannot name. `Policy.fit` makes one from a log.
    """

    def __init__(
        self, run: str | Path, *, trust: bool = False, encoders: Mapping[str, Any] | None = None
    ) -> None:
        saved = checkpoints.read(run, trust)
        self._frozen = encoders_of(saved, encoders, trust)
        final = saved.content.get("final")
        if final and final["model"].get("regressors") is not None and not trust:
            raise CbwlcError(
                f"{saved.path} holds a pickled scikit-learn model, and opening that can run any "
                "code. If you trust the file, pass --trust, or trust=True from Python."
            )
        self._open(saved, None)
        self._index = None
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
        model: Any = "mlp",
        models: Mapping[str, Any] | None = None,
        budget: Spec = "paced",
        **keys: Any,
    ) -> "Policy":
        """Fit the policy that `cbwlc train` would, on a log in a frame, a dict or a file.

        `keys` are those of `LoggedEnv`: `arm`, `reward`, `propensity`, `resources`, `cluster` and
        so on. `model`, `models` and `budget` are as in a `Recipe`. A model may also be a
        scikit-learn regressor.

        >>> log = {"age": [20, 70] * 200, "offer": ["none", "none", "letter", "letter"] * 100}
        >>> log["bought"] = [0, 0, 0, 1] * 100
        >>> policy = Policy.fit(
        ...     log, arm="offer", reward="bought", propensity="uniform", model="linear",
        ...     resources={"mails": {"letter": 1}}, limits={"mails": {"mean_at_most": 0.5}})
        >>> policy.decide({"age": [20, 70]}).rows["arm"].to_list()
        ['none', 'letter']
        """
        building.check_keys(LoggedEnv, keys, "Policy.fit")
        policy = cls.__new__(cls)
        with fitted.one_thread():
            keys |= {"path": data, "replayed": False}
            log = LoggedEnv(**keys, limits=limits, seed=seed)
            policy._frozen = log.frozen
            task = fitted.task_for(log, model, models or {}, budget, seed)
            policy._open(checkpoints.Checkpoint(Path("the policy"), fitted.fit(task)), task)
        policy._index = data.index if is_pandas(data) and not log.long else None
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
            raise CbwlcError("No rows of this log compare a named arm with the control.")
        if "effects" not in self.summary:
            raise CbwlcError("This run is from a release that measured no effects. Train it again.")
        return effects_figure(self.summary)

    def plot_qini(self) -> "Figure":
        """What treating only the rows of the highest uplift would add, against a draw by lot."""
        from cbwlc_torch.offline.sections import qini_figure

        if not self.summary.get("qini"):
            raise CbwlcError("This run has no rows that compare named arms with the control.")
        return qini_figure(self.summary)

    def _uplift(self, rewards: Tensor) -> pl.DataFrame:
        """From each arm's predicted reward [n, K], which is NaN where it is not known."""
        if "control" not in self.summary:
            raise CbwlcError("This run is from a release that had no control. Train it again.")
        if self.summary.get("effects") == {} and not self.summary.get("effects_cover"):
            raise CbwlcError("This log has no arms that can be compared by name.")
        arms, control = self.problem.arms, self.problem.arms.index(self.summary["control"])
        uplift = (rewards - rewards[:, control, None]).T.contiguous().numpy()
        named = {f"uplift_{arm}": uplift[k] for k, arm in enumerate(arms) if k != control}
        return pl.DataFrame(named, nan_to_null=True)

    def uplift(self, data: Any, *, format: Mapping[str, Any] | None = None) -> Any:
        """For each row, a column such as `uplift_letter`: that arm's reward less the control's.

        It is null where the log never compared the two. A pandas frame gives a pandas frame.
        """
        new, _, outcomes, lacking = self._predicted(data, format, ())
        rewards = outcomes[..., 0]
        frame = self._uplift(
            rewards if lacking is None else rewards.masked_fill(lacking, torch.nan)
        )
        return as_pandas(frame, None if new.long else data.index) if is_pandas(data) else frame

    @property
    def scores(self) -> Any:
        """`uplift` for the log's own rows, each by a model that has not seen it.

        It is null in the rows that were dropped.
        """
        final, held_out = self._predictor.final, self._predictor.held_out
        if final is None or held_out is None or held_out.row is None:
            raise CbwlcError("This run keeps no scores. Train it on a log, with the final fit.")
        rows, rewards, lacking = held_out.row, held_out.expected[..., 0], held_out.lacking
        count = self._content["final"]["rows"]
        if self._task and len(rows) < len((log := self._task.env).usable_rows):
            folds = Folds(log, self._task.seed)
            rows, lacking = folds.rows, log.lacking(folds.rows)
            facts = log.contexts, rows, log.known_for(rows), folds.fold
            rewards = self._predictor.outcomes(self.problem, *facts)[..., 0]
        elif self._predictor.seen and len(rows) < len(self._predictor.seen.keys):
            warn(f"A saved run keeps the scores of {len(rows):,} rows. The others are null.")
        rewards = rewards if lacking is None else rewards.masked_fill(lacking, torch.nan)
        whole = rewards.new_full((count, rewards.shape[1]), torch.nan).index_put((rows,), rewards)
        frame = self._uplift(whole)
        return frame if self._index is None else as_pandas(frame, self._index)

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
    ) -> tuple[NewRows, Problem, Tensor, Tensor | None]:
        specimen = self._allocator.specimen
        offered_all = bool(specimen and specimen["available"] is None)
        table, encoder = self._read(data, format or {}), self._encoder
        if self.problem.takes_any_arms:
            raise CbwlcError("This bandit was given candidates. Fit a policy on its log instead.")
        by_position = getattr(encoder, "by_position", False)
        env, is_own = self._env, self._content.get("is_own_log") or is_own_log(table)
        is_free = not (env.get("available") or env.get("id") or OFFERS in encoder.names)
        if is_own and is_free and lists_offers(table):
            env = {**env, "available": OFFERS}
        new = NewRows(table, env, self.problem, offered_all, by_position)
        contexts = encoder.encode(with_vectors(new.table, self._frozen))
        rows = torch.arange(new.table.rows)
        if self.problem.candidate_features:
            contexts = shown_in(contexts, encoder, new.long, new.problem.arms)
        if specimen:
            warn_of_shift(self._encoder, new.table, specimen["extents"])
        problem = new.problem.with_limits(limits, len(rows))
        outcomes = self._predictor.outcomes(problem, contexts, rows, new.known)
        return new, problem, outcomes, self._predictor.lacking(contexts, rows)

    def predict(self, data: Any, *, format: Mapping[str, Any] | None = None) -> Any:
        """A column for each outcome and arm, such as `reward_letter`, and a row for each of `data`.

        It is a Polars frame; or, for a pandas frame, a pandas frame with the same index.
        Candidates without fixed names get a row each, with their `arm` and a column an outcome.
        """
        new, problem, outcomes, _ = self._predicted(data, format, ())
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
        confidence: float = CONFIDENCE,
    ) -> Decided:
        """Give each row of a file or frame an arm. Total bounds apply to these rows.

        `limits` replace the run's, as in `limits_with`. The share `explore` of the rows gets an arm
        at random, drawn with `seed`. `format` has the keys of `env.format`, for reading a file.

        With `by_price`, limits on means hold over many calls, by the fitted prices, and not within
        this one. That is the default for a single row.

        After a log, `confidence` is the chance that a learned use's true expectation keeps its
        limit. At 0.5 the plan aims at the bound.
        """
        explore, applied = number("explore", explore, 0, 1), self.limits_with(limits)
        seed = None if seed is None else whole("seed", seed, 0)
        confidence = number("confidence", confidence, 0.5, 0.9999)
        new, problem, outcomes, lacking = self._predicted(data, format, applied)
        if self._predictor.final and not self._task:
            warn_of_unsupported_arms(self._predictor.final)
        offered = self._predictor.on_offer(new.available, len(outcomes))
        groups = read_groups(new.table, problem.group_limits, new.long, len(problem.arms))
        repeats = repeats_in(new, bool(self._content.get("is_own_log")))
        population = Population(outcomes, offered, *groups, repeats)
        refuse_absent_promises(problem, *groups)
        if by_price is None:
            by_price = len(outcomes) == 1 and self._allocator.specimen is not None
        by_price = bool(by_price and pricing.priced(applied))
        if population.repeats is not None and (by_price or explore):
            raise CbwlcError(
                "`by_price` and `explore` do not serve for pages. Use Bandit.load(run).rank."
            )
        allocate: Any = self._allocator.by_price if by_price else self._allocator.together
        options = explore, seed if by_price else seed or 0
        planned: Planned = allocate(problem, population, lacking, confidence, *options)
        plan, found, margin = planned.allocation, planned.estimates, {}
        is_learned = any(problem.outcomes[problem.column(c)].is_learned for c in applied)
        reached = planned.confidence if is_learned else None
        if reached is not None and reached < confidence:
            warn(
                f"The limits leave no room for {confidence:.0%} confidence, so the plan keeps them "
                f"with {reached:.0%}."
            )
        if planned.aimed.every_limit != problem.every_limit:
            bold = allocate(problem, population, lacking, 0.5, *options).allocation
            costs = (bold.totals - plan.totals).tolist()
            margin = dict(zip((o.name for o in problem.outcomes), costs, strict=True))
        if (
            lacking is not None
            and (forced := int(lacking.gather(1, plan.arm[:, None]).sum()))
            and not explore
        ):
            warn(
                f"To keep the limits, {forced:,} rows get an arm that no rows like them had in the "
                "log. The intervals allow for any outcome there."
            )
        added = {"arm": new.names_of(plan.arm, self._content.get("arm_values"))}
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
            reached,
            margin if any(margin.values()) else {},
            plan.by_group(problem, population),
        )

    def _env_for(
        self, keys: dict[str, Any], limits: tuple[Limit, ...]
    ) -> LoggedEnv | FullInformation:
        """Unless `keys` state the arms and the reward, the run's roles fill in what they lack."""
        is_whole = "label" in keys or ("reward" in keys and keys.keys() & {"arm", "arms"})
        if not (is_whole or is_dataset(keys.get("path"))):
            keys["path"] = self._read(keys.get("path"), keys.pop("format", None) or {})
            roles = {key: self._env.get(key) for key in checkpoints.ROLES if key != "format"}
            roles["time"] = roles["time"] and keys["path"].find(roles["time"])
            keys = {key: role for key, role in roles.items() if role is not None} | keys
        if keys.get("dose"):
            keys["arms"] = list(self.problem.arms)
        keys |= {"percentiles": [c for c in limits if c.tail], "encoder": self._encoder}
        keys["encoders"] = self._frozen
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
        seen, fold, aimed = column is None and self._has_seen(env), None, None
        if column is not None:
            chosen = by_column(env, column)
        else:
            problem = self.problem.with_limits(applied, len(env.usable_rows))
            if env.long and env.by_position:
                problem = with_positions(problem, len(env.long.arms))
            matched = Matched(problem, env)
            if rules and not (self._content.get("final") or {}).get("rules"):
                raise CbwlcError("This run keeps no rules. Train it on a log, with the final fit.")
            fold = self._predictor.seen.folds_in(env, seen) if self._predictor.seen else None
            seen = seen or fold is not None
            if rules:
                chosen, fold = matched.by_rules(self._content["final"]["rules"]), None
            else:
                chosen, planned = matched.by_policy(self._allocator, fold)
                aimed = planned.every_limit
        if isinstance(env, LoggedEnv):
            result = assess(env, chosen, applied, aimed, fold is not None)
        else:
            result = assess_table(env, chosen, applied)
        if seen and fold is None:
            warn(
                doubt := f"The model was trained on this log ({env.table.source}), or on part of "
                "it, so these estimates flatter it. Evaluate on rows that it has not seen."
            )
            result |= {"doubts": [*result["doubts"], doubt], "proved": False}
        out_of_fold = 0 if fold is None else int((fold >= 0).sum())
        return result | {"trained_on_this_log": seen, "rows_out_of_fold": out_of_fold}

    def _has_seen(self, env: FileEnv) -> bool:
        marks = self._run.get("row_marks")
        if marks is None or not len(marks):
            return False
        return bool(torch.isin(marks, env.row_marks()).double().mean() > SEEN_BEFORE)
