"""Replay of a log in which each row holds one arm's outcome.

A row counts as a round when the learner picks the logged arm, and then only with the chance
(smallest propensity) / (the row's propensity). Every row is thus kept with the same chance whatever
the context and the choice, so the kept rounds are distributed as live ones would be.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cbwlc_torch.core.names import find_arm, fold, price_list
from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.envs import overlap, propensities
from cbwlc_torch.envs.amounts import Amount, as_list, required
from cbwlc_torch.envs.base import Feedback, Rounds
from cbwlc_torch.envs.candidates import (
    LEAKING_CANDIDATES,
    giving_away,
    is_candidates_own,
    known_beforehand,
    outcome_columns,
    played_rows,
)
from cbwlc_torch.envs.design import (
    FOLDS,
    Design,
    found_times,
    read_clusters,
    read_times,
    read_weights,
)
from cbwlc_torch.envs.doses import Doses
from cbwlc_torch.envs.files import FileEnv, known_outcomes
from cbwlc_torch.envs.overlap import Overlap
from cbwlc_torch.errors import CbwlcError, one_of, positive, quoted, warn
from cbwlc_torch.tables.arm_columns import (
    BARRED,
    CHOICE_ID,
    OFFERS,
    PLACEHOLDER,
    Availability,
    arm_cells,
    arm_indices,
    distinct_arms,
    is_own_log,
    lists_offers,
    logged_time,
)
from cbwlc_torch.tables.candidates import CHOSEN, ID, ROW, own_column, unfolded
from cbwlc_torch.tables.encoding.columns import stable_hash
from cbwlc_torch.tables.guessing import leaks, screening
from cbwlc_torch.tables.guessing.roles import is_false
from cbwlc_torch.tables.numbers import read_numbers
from cbwlc_torch.tables.table import UNNAMED

SURE_DEVIATIONS = 6  # the kept rounds fall this far short of their mean once in a billion runs
CLIP_QUANTILE = 0.05
WASTEFUL = 2.0  # a clip is offered where it would keep this many times the rows
UNSUPPORTED_SHARE = 0.05
MOST_NUMBERS_DRAWN = 2**22

CONTROL_NAMES = (
    r"control.*|ctrl|none|no|no[ _-].+|nothing|hold.?out|placebo|baseline|untreated|false|0"
)
EXPECTED_ROWS = 100  # an arm that is played this often is no longer rare, however small its chance


@dataclass(eq=False, kw_only=True)
class LoggedEnv(FileEnv):
    """A log of past decisions, replayed by rejection sampling. Other keys are `FileEnv`'s.

    - `arm`, `reward`: the columns of the logged arm, and of what it earned.
    - `propensity`: the logged arm's chance, as a column, `uniform`, `{arm: chance}` or `estimate`.
    - `id`, `chosen`: for a long log, with a row for each id and candidate. The played row is the
      one with a yes in `chosen`, or else the one with a reward.
    - `candidates`: a column that lists each row's candidates, with their features.
    - `cluster`: a column that names the rows which were randomised together, or are one person's.
      By default they are sought; False says that the rows are independent.
    - `weight`, `time`: columns of sample weights, and of when each row happened.
    - `control`: the arm that others are compared with; by default the one that uses nothing.
    - `dose`: whether the arm is an amount.
    - `report_by`: columns by whose values the final policy's figures are broken down.
    - `clip`: raises smaller propensities to this. It keeps more rows, with a bias against those.
    - `learn_from`: the oracles learn from the `kept` rows, or from `all` that have gone by.
    - `replayed`: false where the log is only evaluated on, to skip the warning that replay would
      keep few rows.
    """

    arm: Any = None
    reward: Any = None
    propensity: Any = None
    id: Any = None
    chosen: str | None = None
    candidates: str | None = None
    cluster: str | bool | None = None
    weight: str | None = None
    time: str | None = None
    control: Any = None
    report_by: Sequence[str] | str | None = None
    dose: bool = False
    clip: float | None = None
    learn_from: str = "kept"
    replayed: bool = True

    def names_arms(self) -> bool:
        by_name = self.null_arm, self.control
        return (
            super().names_arms() or isinstance(self.propensity, Mapping) or by_name != (None,) * 2
        )

    def read_outcomes(self) -> None:
        one_of("env.learn_from", self.learn_from, ("kept", "all"))
        self.offered = self.offered or self._own_offers()
        candidates = self._candidates_column()
        is_long = candidates or self.id is not None
        if not isinstance(self.dose, bool):
            raise CbwlcError(f"env.dose must be true or false, not {self.dose!r}.")
        if self.dose and (is_long or self.arm_features is not None or len(as_list(self.arm)) > 1):
            raise CbwlcError("env.dose needs one column of amounts, and a row for each decision.")
        self.doses: Doses | None = None
        arms, indices = self._arms_of_long(candidates) if is_long else self._named_arms()
        table = self.table
        if CHOICE_ID in table.columns:  # a later line for a choice has all that the earlier had
            marks = pl.DataFrame([table.text(n).alias(n) for n in (CHOICE_ID, *logged_time(table))])
            if marks.width > 1:
                self.usable &= (
                    marks.select(pl.struct(pl.all()).is_last_distinct()).to_series().to_numpy()
                )
        self.has_arm, self.doubts = indices >= 0, list[str]()
        self.left_out: dict[str, str] = {}
        self.logged_arm = torch.tensor(indices).long().clamp_(min=0)
        null_arm = None if self.null_arm is None else find_arm(self.null_arm, arms, "env.null_arm")
        self.read_availability(arms, null_arm)
        if self.mask is not None:
            offered = self.mask.gather(1, self.logged_arm[:, None]).squeeze(1).numpy()
            table.refuse(
                self.arm_column, self.usable & ~offered, "was played, but is not available there."
            )

        self.barred = self._read_barred(arms)
        self.open_amounts(arms, null_arm)
        reward = self.amounts.stated(required("reward", self.reward), "env.reward")
        if reward.is_learned and all(PLACEHOLDER in name for _, name in reward.columns):
            raise CbwlcError(
                "env.reward must be one column here. For a column an arm, use env=table."
            )
        parts = [self._outcome("reward", reward)]
        parts += [self._outcome(name, self.amounts.resource(name)) for name in self.amounts.specs]
        for tail, source, threshold in self.tails([outcome for outcome, _ in parts]):
            parts.append((tail, (parts[source][1] > threshold).double()))
        self.outcomes = torch.stack([values for _, values in parts], 1)
        self._stated = self._stated_propensities(arms)
        self._reward_columns = list(filter(None, (table.find(n) for _, n in reward.columns)))
        self._design_columns = {
            key: table.resolve(name, f"env.{key}")
            for key in ("cluster", "weight", "time")
            if (name := getattr(self, key)) is not None and not is_false(name)
        }
        more: dict[str, Any] = {"arm_features": self.doses.features()} if self.doses else {}
        outcomes = [outcome for outcome, _ in parts]
        self.assemble(arms, outcomes, self.arm_column, null_arm=null_arm, null_earns=True, **more)
        self.report_columns = [
            table.resolve(name, "env.report_by") for name in as_list(self.report_by or [])
        ]
        self._check_known_beforehand(self.report_columns, "env.report_by")
        self.control_arm = self._control()
        self._settle_propensities(self._stated)
        for doubt in self.doubts:
            warn(doubt)

    def _named_arms(self) -> tuple[list[str], np.ndarray]:
        """The arms, and each row's number among them, or -1."""
        table = self.table
        columns = [self.claim(name, "env.arm") for name in as_list(required("arm", self.arm))]
        self.arm_column, self.arm_columns = columns[0], columns
        if self.dose:
            amounts = read_numbers(table, columns[0], " With env.dose, the arm is an amount.")
            self.doses = Doses.of(amounts, self.listed_arms())
            arms, indices = self.doses.names, self.doses.nearest()
        else:
            cells = arm_cells(table, columns, self.listed_arms() or ())
            named = self.offered.named_arms() if self.offered else []
            arms = self.listed_arms() or distinct_arms(table.source, cells, named)
            indices = arm_indices(table, columns[0], cells, arms)
        self.note_missing(columns[0], indices < 0, is_arm=True)
        return arms, indices

    def _own_offers(self) -> Availability | None:
        """Of a Bandit's or Vowpal Wabbit's log, unless that column serves as context."""
        table, context = self.table, as_list(self.context or getattr(self.encoder, "names", []))
        is_meant = is_own_log(table) and OFFERS not in context and lists_offers(table)
        return Availability(table, OFFERS) if is_meant else None

    def _candidates_column(self) -> str | None:
        """By default, the one of a Bandit's or Vowpal Wabbit's log."""
        table = self.table
        if self.candidates is not None:
            return table.resolve(self.candidates, "env.candidates")
        is_wanted = self.encoder is None or getattr(self.encoder, "by_position", False)
        return own_column(table) if is_wanted and not self.names_arms() else None

    def _arms_of_long(self, candidates: str | None) -> tuple[list[str], np.ndarray]:
        """The same for a log of candidates, whose table then has only the played rows."""
        id, arm, chosen = self.id, required("arm", self.arm), self.chosen
        if candidates:
            logged = self.claim(arm, "env.arm")
            offers = self.offered.columns[0] if self.offered else None
            self.table, self.offered = unfolded(self.table, candidates, logged, offers), None
            id, arm, chosen = ROW, ID, CHOSEN
        self.used_columns.update(filter(None, map(self.table.find, (chosen, self.propensity))))
        long = self.open_long(id, arm, required("reward", self.reward), bool(candidates))
        reward = outcome_columns(long.table, self.reward, self.resources) or [self.reward]
        self.played = played_rows(long, chosen, long.table.resolve(reward[0], "env.reward"))
        self.arm_column = long.arm
        self.note_missing(reward[0], (self.played < 0)[long.owner], is_arm=True)
        self.table = long.table.take(np.where(self.played < 0, long.first, self.played))
        return list(long.arms), np.where(self.played < 0, -1, long.place[self.played])

    def candidates_columns(self, names: list[str]) -> list[str]:
        if not self.long:
            return names
        names = known_beforehand(self.long, names, self.played)
        rows = self.usable_rows[:: max(1, len(self.usable_rows) // leaks.SAMPLE_ROWS)].numpy()
        leaking = giving_away(self.long, names, self.played[rows], self.outcomes[rows, 0].numpy())
        if self.context is not None:
            self.doubts += map(LEAKING_CANDIDATES.format, leaking)
            return names
        self.left_out |= dict.fromkeys(leaking, screening.GIVES_AWAY)
        return [name for name in names if name not in leaking]

    def screened(self, names: list[str]) -> list[str]:
        """It also settles the `design` and the `times`, since the same columns show those."""
        table, named = self.table, self._design_columns
        readers = {"cluster": read_clusters, "weight": read_weights, "time": read_times}
        given = {key: readers[key](table, name, self.usable) for key, name in named.items()}
        cluster, weight, self.times = map(given.get, readers)
        chance, offered, weights = (
            None if own is None else own.numpy() for own in (self._stated, self.mask, weight)
        )
        log = screening.Log(
            table,
            np.where(self.usable, self.logged_arm.numpy(), -1),
            self.outcomes[:, 0].numpy(),
            self.arm_column,
            self._reward_columns,
            chance,
            offered,
            weights,
            types={table.resolve(n, "env.types"): kind for n, kind in (self.types or {}).items()}
            | dict.fromkeys(self.frozen, "embedding"),
        )
        used = list(filter(None, map(table.find, getattr(self.encoder, "names", ()))))
        listed = None if self.context is None else names
        taken = {*self.used_columns, *self.never_by_default()}
        free = [n for n in table.columns if n not in taken and not UNNAMED.fullmatch(n)]
        free = [name for name in free if not (self.long and is_candidates_own(self.long, name))]
        groups = not is_false(self.cluster) if cluster is None else cluster.numpy()
        found = screening.screen(log, free, listed, groups, self.times is None)
        # A trained model has its context already, which can only be doubted.
        if listed is None and self.encoder and (kept := found.left_out.keys() & set(used)):
            found.doubts += screening.screen(log, free, sorted(kept), False, False).doubts
        self.left_out = {
            n: why for n, why in found.left_out.items() if n in names and n not in used
        }
        self.doubts += found.doubts
        self.grouped_by = named.get("cluster") or (found.clusters and found.clusters.name)
        if found.clusters and found.clusters.count >= FOLDS:
            cluster = torch.from_numpy(found.clusters.cluster)
        self.design = Design(cluster, weight)
        self.time_column = named.get("time") or next(iter(logged_time(table)), found.time)
        if self.time_column and self.times is None:
            self.times = found_times(table, self.time_column)
        return [name for name in names if name not in self.left_out]

    def _control(self) -> int:
        """The stated one; or the arm that uses nothing, is named like a control, or is
        commonest."""
        arms, rows = self.problem.arms, self.usable_rows
        if (stated := self.problem.null_arm if self.control is None else self.control) is not None:
            return arms.index(find_arm(stated, arms, "env.control"))
        if self.doses:
            return int(np.abs(self.doses.levels).argmin())
        arm = self.logged_arm[rows]
        counts = arm.bincount(minlength=len(arms))
        uses = arm.bincount(self.outcomes[rows, 1:].ne(0).sum(1).double(), len(arms))
        is_named = [re.fullmatch(CONTROL_NAMES, fold(name)) is not None for name in arms]
        return max(
            range(len(arms)), key=lambda k: (counts[k] > 0, uses[k] == 0, is_named[k], counts[k])
        )

    def arm_values(self) -> list[Any] | None:
        if self.doses is None:
            return super().arm_values()
        is_whole = (
            not np.nan_to_num(self.doses.amounts % 1).any() and not (self.doses.levels % 1).any()
        )
        return list(self.doses.levels.astype(int if is_whole else float).tolist())

    def never_by_default(self) -> list[str]:
        own = CHOICE_ID, own_column(self.table) or "", *logged_time(self.table)
        return [*own, *self._design_columns.values()]

    def _outcome(self, name: str, amount: Amount) -> tuple[Outcome, Tensor]:
        arm, amounts, is_use = self.logged_arm, self.amounts, amount.key != "env.reward"
        if self.doses:  # a cost that follows from the amount is known for each level
            own = [term for term in amount.columns if self.table.find(term[1]) == self.arm_column]
            amount.prices = amount.prices + sum(weight for weight, _ in own) * self.doses.levels
            amount.columns = [term for term in amount.columns if term not in own]
        if is_use and not amount.columns:
            return Outcome(name, prices=tuple(amount.prices)), torch.from_numpy(amount.prices)[arm]
        if is_use and amount.is_known:
            table = self.every_arm(amount)
            return self.outcome(name, table, amount), table.gather(1, arm[:, None])[:, 0]
        values = torch.from_numpy(amounts.of_logged_arm(amount, arm.numpy(), self.note_missing))
        if is_use and amounts.null_arm is not None:
            used = (values != 0) & (arm == amounts.arms.index(amounts.null_arm))
            self.table.refuse(
                self.table.find(amount.columns[0][1]) or self.arm_column,
                used.numpy() & self.usable,
                f"is used by the null arm {amounts.null_arm!r}, which must use nothing. "
                "Unset env.null_arm.",
            )
        return self.outcome(name, values, amount), values

    def _read_barred(self, arms: list[str]) -> Tensor | None:
        if (column := self.table.find(BARRED)) is None:
            return None
        self.used_columns.add(column)
        if self.by_position:  # those candidates were left out
            return None
        return torch.from_numpy(Availability(self.table, column).listed(arms))

    def offered_to_a_policy(self) -> Tensor | None:
        """What the logging bandit's budget barred, another policy's need not."""
        return self.mask if self.mask is None or self.barred is None else self.mask | self.barred

    @property
    def knows_every_chance(self) -> bool:
        """Whether `propensity` gives the chances of the arms that were not logged, too."""
        return isinstance(self.propensity, Mapping) or self.propensity == "uniform"

    @property
    def least_chance(self) -> float:
        """Below this, an arm is as good as never logged."""
        even = propensities.NO_SUPPORT / len(self.problem.arms)
        return min(even, EXPECTED_ROWS / len(self.usable_rows))

    def rare_arms(self, rows: Tensor, with_overlap: bool = True) -> Tensor:
        """[n, K]: where the log is known to have had next to no chance of playing an arm."""
        arms, arm, chance = (
            self.problem.arms,
            self.logged_arm[rows, None],
            self.unclipped[rows, None],
        )
        rare = self.logged_arm[self.usable_rows].bincount(minlength=len(arms)) == 0
        if isinstance(self.propensity, Mapping):
            rare |= torch.tensor(price_list("", self.propensity, arms)) < self.least_chance
        rare = rare | (1 - chance < self.least_chance)
        for flags in (self.estimated_rare, self.barred, None if self.mask is None else ~self.mask):
            rare = rare if flags is None else rare | flags[rows]
        rare = rare.scatter(1, arm, chance < self.least_chance)
        lacking = self.lacking(rows) if with_overlap else None
        return rare if lacking is None else rare | lacking

    @cached_property
    def overlap(self) -> Overlap | None:
        """None where the log played each arm in every kind of row."""
        if self.knows_every_chance or self.problem.candidate_features:
            return None
        rows, arms = self.usable_rows, len(self.problem.arms)
        if (cluster := self.design.cluster) is not None:  # each draw counts once
            draws = (cluster * arms + self.logged_arm)[rows].numpy()
            rows = rows[np.sort(np.unique(draws, return_index=True)[1])]
        rows = rows[:: -(-len(rows) // overlap.MOST_ROWS)]
        # Stated chances this even leave each arm its share in every row.
        most = self.unclipped[rows].max()
        is_even = most < 1.01 / arms or (arms == 2 and 1 - most > self.least_chance)
        if is_even and self.propensity != "estimate":
            return None
        offered = self.mask
        facts = self.logged_arm[rows], self.rare_arms(rows, with_overlap=False)
        return Overlap.of(self.contexts, rows, *facts, None if offered is None else offered[rows])

    def lacking(self, rows: Tensor) -> Tensor | None:
        """[n, K]: the arms that rows like these never got."""
        return self.overlap.lacking_in(self.contexts, rows) if self.overlap else None

    def completed(self, rows: Tensor, arm: Tensor, learned: Tensor) -> Tensor:
        """A model's outcomes [n, M] for these rows' `arm`, with what needs no model put in."""
        problem, use = self.problem, {n: u[rows, arm, None] for n, u in self.known_use.items()}
        for column, outcome in enumerate(problem.outcomes):
            if outcome.prices:
                learned[:, column] = learned.new_tensor(outcome.prices)[arm]
        return problem.completed(learned[:, None], known_outcomes(problem, use))[:, 0]

    def to_learn(self, rows: Tensor) -> Tensor:
        """These rows' outcomes [n, M], less the terms that are known beforehand."""
        return self.problem.learned_part(self.outcomes[rows])

    def _stated_propensities(self, arms: list[str]) -> Tensor | None:
        """Each row's, or None if they are to be estimated."""
        spec = required("propensity", self.propensity)
        if isinstance(spec, Mapping):
            chances = torch.tensor(price_list("env.propensity", spec, arms), dtype=torch.float64)
            played = self.logged_arm[torch.from_numpy(self.usable)].unique().tolist()
            for index in played:
                positive(f"env.propensity.{arms[index]}", chances[index].item(), 1)
            if chances.sum() > 1.01:
                raise CbwlcError(f"env.propensity: the chances sum to {chances.sum():g}, above 1.")
            return chances[self.logged_arm]
        if spec == "estimate":
            return None
        if (
            spec == "uniform" and self.doses
        ):  # the same for all rows, however the amounts are spread
            counts = self.logged_arm[torch.from_numpy(self.usable)].bincount(minlength=len(arms))
            return (counts / counts.sum()).double()[self.logged_arm].clamp(min=1e-9)
        if spec == "uniform":
            offered = (
                torch.full((self.table.rows,), len(arms)) if self.mask is None else self.mask.sum(1)
            )
            return 1 / offered.double()
        column = self.claim(spec, "env.propensity (or uniform, or estimate)")
        values = read_numbers(self.table, column)
        if self.doses:
            # An amount's density or chance becomes its level's, as the weights must sum to the
            # rows.
            arm, is_good = self.logged_arm.numpy(), self.usable & (values > 0)
            totals = np.bincount(arm[is_good], 1 / values[is_good], len(arms))
            values = (values * totals[arm] / max(1, is_good.sum())).clip(None, 1)
        bad = self.usable & ~((values > 0) & (values <= 1))
        self.table.refuse(column, bad, "is not a propensity, which must be above 0 and at most 1.")
        return torch.tensor(np.where(self.usable, values, 1))

    def _settle_propensities(self, stated: Tensor | None) -> None:
        arms, rows = self.problem.arms, self.usable_rows
        self.estimated_rare = None
        if stated is None:
            facts = self.contexts, rows, self.logged_arm, self.mask, len(arms), self.least_chance
            stated, self.estimated_rare = propensities.estimate(*facts, self.design)
            unsupported = self.estimated_rare.sum(0) / len(rows)
            if lacking := [arms[k] for k in (unsupported > UNSUPPORTED_SHARE).nonzero().view(-1)]:
                warn(
                    f"The log has no support for {quoted(lacking)} in up to "
                    f"{unsupported.max():.0%} of its rows: rows like those hardly ever got that "
                    "arm, so nothing tells what it would bring there."
                )
        elif self.mask is None and self.barred is None:
            self._compare_with_counts(stated)
        self.unclipped = stated
        self.chance = (
            stated if self.clip is None else stated.clamp(min=positive("env.clip", self.clip, 1))
        )
        self.keep_rate = self.chance[rows].min().item()
        self.sure_rate = self._lowest_keep_rate()
        self.kept = 0
        horizon = max(1, round(self.keep_rate * self.length))
        self.problem = replace(self.problem, horizon=horizon, budget_rounds=self.length)
        better = self._harmless_clip() if self.replayed else 0
        if better > WASTEFUL * self.keep_rate:
            warn(
                f"A few propensities as low as {self.keep_rate:.2g} make replay keep only about "
                f"{horizon:,} of {self.length:,} rows. env.clip={better:g} would keep about "
                f"{round(better * self.length):,}, at the price of a bias against the rows below "
                f"it, at most {CLIP_QUANTILE:.0%} of any arm's."
            )

    def _harmless_clip(self) -> float:
        """One that touches few rows of every arm. A higher one would discount a whole rare arm."""
        rows = self.usable_rows[:: max(1, len(self.usable_rows) // 10**6)]
        frame = pl.DataFrame({"arm": self.logged_arm[rows].numpy(), "p": self.chance[rows].numpy()})
        each = frame.group_by("arm").agg(pl.col("p").quantile(CLIP_QUANTILE, "lower"))["p"]
        clip = min(*each, 1 / len(self.problem.arms))
        step = 10.0 ** (math.floor(math.log10(clip)) - 1)
        return float(f"{math.floor(clip / step + 1e-6) * step:.2g}")

    def _lowest_keep_rate(self) -> float:
        """The share of rows that any policy keeps. Under a clip it depends on the arms played."""
        rows, arms = self.usable_rows, len(self.problem.arms)
        by_arm = self.logged_arm[rows].bincount(self.keep_rate / self.chance[rows], arms)
        offers = len(rows) if self.mask is None else self.mask[rows].sum(0)
        # The counts tell where the stated propensities are wrong, and an arm is rarer than said.
        counted = (by_arm / offers).nan_to_num(1.0).min().item()
        return min(self.unclipped[rows].min().item(), counted)

    def _compare_with_counts(self, stated: Tensor) -> None:
        """Summed over the rows of any arm, 1 / propensity should come to the number of rows."""
        rows, arms = self.usable_rows, self.problem.arms
        weights, arm = self.design.select(rows).weighted(1 / stated[rows]), self.logged_arm[rows]
        totals, squares = (arm.bincount(w, len(arms)) for w in (weights, weights.square()))
        if self.design.cluster is not None:  # rows that were drawn together vary together
            squares *= self.design.cluster[rows].bincount().square().sum() / len(rows)
        is_rule = not isinstance(self.propensity, str) or self.propensity == "uniform"
        if never := [arms[k] for k in (totals == 0).nonzero().view(-1)]:
            warn(f"The log has no support for {quoted(never)}: no row has that arm.")
        elif is_rule and ((totals - len(rows)).abs() > 5 * squares.sqrt() + 0.05 * len(rows)).any():
            self.doubts.append(
                "The arms' counts do not fit env.propensity. Check it, or set it to estimate."
            )

    @cached_property
    def coins(self) -> Tensor:
        """One for each position in the replay, so that all methods meet the same."""
        generator = torch.Generator().manual_seed(self.luck.initial_seed())
        return torch.rand(self.length, generator=generator, dtype=torch.float64)

    def draw(self, wanted: int) -> Rounds:
        row_size = self.problem.width + len(self.problem.arms) * len(self.problem.outcomes)
        count = min(math.ceil(wanted / self.keep_rate), max(1, MOST_NUMBERS_DRAWN // row_size))
        return self.rounds_at(count, wanted)

    def play(self, rounds: Rounds, arm: Tensor) -> Feedback:
        rows, logged = rounds.rows, self.logged_arm[rounds.rows]
        coin = self.coins[self.position : self.position + len(rows)]
        matched = (arm == logged) & (coin * self.chance[rows] < self.keep_rate)
        kept = matched.nonzero().view(-1)[: rounds.wanted]
        # Rows after the last round that was wanted have shown nothing, and come again.
        gone = int(kept[-1]) + 1 if len(kept) == rounds.wanted else len(rows)
        self.position += gone
        self.kept += len(kept)
        passed_by = None
        if self.learn_from == "all" and len(others := (~matched[:gone]).nonzero().view(-1)):
            passed_by = (
                rounds.shown(self.problem)[others],
                logged[others],
                self.outcomes[rows[others]],
            )
        return Feedback(self.outcomes[rows[kept]], kept, passed_by=passed_by)

    def rounds_left(self) -> tuple[float, float]:
        rows = self.length - self.position
        least = rows * self.sure_rate
        deviation = math.sqrt(least * (1 - self.sure_rate))
        # A clip loses rows of the rare arms, so the rate so far is a better guess than the stated.
        rate = (
            self.keep_rate
            if self.clip is None
            else (self.kept + 1) / (self.position + 1 / self.keep_rate)
        )
        return rows * rate, max(0.0, least - SURE_DEVIATIONS * deviation)

    def marked(self, rows: Tensor) -> list[Tensor]:
        names = torch.tensor([float(stable_hash(fold(arm))) for arm in self.problem.arms])
        return [self.outcomes[rows, 0], names[self.logged_arm[rows]]]

    def facts(self) -> dict[str, Any]:
        clipped = (self.unclipped < self.chance)[self.usable_rows]
        replay = {
            "rows_read": self.position,
            "rows_kept": self.kept,
            "clip": self.clip,
            "rows_clipped": int(clipped.sum()),
            "learn_from": self.learn_from,
        }
        return super().facts() | {"left_out": self.left_out, "replay": replay}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"kept": self.kept}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        self.kept = state["kept"]
