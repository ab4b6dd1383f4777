"""Tables in which a row holds, or implies, every arm's outcome."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.names import arm_name
from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.envs.amounts import Amount, required
from cbwlc_torch.envs.base import Feedback, Population, Rounds
from cbwlc_torch.envs.files import FileEnv
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.oracles.base import played
from cbwlc_torch.tables.arm_columns import PLACEHOLDER, arm_cells, arm_indices, distinct_arms
from cbwlc_torch.tables.guessing import leaks
from cbwlc_torch.tables.reading import datasets

Lookup = Callable[[Tensor], Tensor]  # from rows [n] to one outcome of every arm, [n, K]
MOST_CELLS_FOR_OPTIMUM = 3 * 10**8


def _above(lookup: Lookup, threshold: float) -> Lookup:
    return lambda rows: (lookup(rows) > threshold).double()


@dataclass(eq=False, kw_only=True)
class FullInformation(FileEnv):
    """The env knows what each arm would bring; the learner is told only of the one it plays."""

    optimum_kind = "clairvoyant"

    @abstractmethod
    def real_arms(self) -> list[str]: ...

    @abstractmethod
    def read_reward(self, arms: Sequence[str]) -> tuple[Outcome, Lookup]: ...

    def read_outcomes(self) -> None:
        arms = self.real_arms()
        self.null_name = None if self.null_arm is None else arm_name(self.null_arm)
        if self.null_name in arms:
            raise CbwlcError(
                f"env.null_arm adds an arm that earns and uses nothing, but {self.null_name!r} is "
                "an arm already. Give it a new name."
            )
        arms += [] if self.null_name is None else [self.null_name]
        self.read_availability(arms, self.null_name)
        self.open_amounts(arms, self.null_name)
        self.same_for_all_arms: set[str] = set()
        parts = [self.read_reward(arms)]
        parts += [self._resource(name, self.amounts.resource(name)) for name in self.amounts.specs]
        for tail, source, threshold in self.tails([outcome for outcome, _ in parts]):
            parts.append((tail, _above(parts[source][1], threshold)))
        self.lookups = [lookup for _, lookup in parts]
        self.assemble(arms, [outcome for outcome, _ in parts], null_arm=self.null_name)

    def _resource(self, name: str, amount: Amount) -> tuple[Outcome, Lookup]:
        if amount.columns:
            return self.by_pattern(name, amount)
        prices = torch.from_numpy(amount.prices)
        return Outcome(name, prices=tuple(amount.prices)), lambda rows: prices.expand(len(rows), -1)

    def by_pattern(self, name: str, amount: Amount) -> tuple[Outcome, Lookup]:
        by_row = self.every_arm(amount)
        self.same_for_all_arms.update(
            self.table.resolve(p, amount.key) for _, p in amount.columns if PLACEHOLDER not in p
        )
        outcome = self.outcome(name, by_row, amount)
        if name != "reward" and name not in (self.ranges or {}):
            outcome = replace(outcome, highs=tuple(by_row.amax(0).tolist()))
        return outcome, lambda rows: by_row.index_select(0, rows)

    def may_be_context(self) -> set[str]:
        return super().may_be_context() | self.same_for_all_arms

    def outcomes_of(self, rows: Tensor) -> Tensor:
        return torch.stack([lookup(rows) for lookup in self.lookups], 2)

    def marked(self, rows: Tensor) -> list[Tensor]:
        return [self.lookups[0](rows).sum(1)]

    def secrets(self, rows: Tensor) -> list[leaks.Secret]:
        return leaks.secrets_of_a_table(self.lookups[0](rows).numpy())

    def draw(self, wanted: int) -> Rounds:
        return self.rounds_at(wanted, wanted)

    def play(self, rounds: Rounds, arm: Tensor) -> Feedback:
        self.position += len(arm)
        every_arm = self.outcomes_of(rounds.rows)
        return Feedback(played(every_arm, arm), every_arm=every_arm)

    def stretches(self) -> list[tuple[int, Population]]:
        rows = self.order[: len(self.usable_rows)].sort().values
        if len(rows) * len(self.problem.arms) * len(self.lookups) > MOST_CELLS_FOR_OPTIMUM:
            return []
        available = None if self.mask is None else self.mask[rows]
        facts = self.outcomes_of(rows), available, self.groups_for(rows), self.group_names
        return [(self.length, Population(*facts))]


@dataclass(eq=False, kw_only=True)
class TableEnv(FullInformation):
    """`reward` is a pattern such as `quality_{arm}`, with a column for each of `arms`.

    With `id`, the table is long: it has a row for each id and `arm`, and `reward` is a column.
    Other columns that differ within an id are then the arms' features in that round.
    """

    reward: Any = None
    id: Any = None
    arm: Any = None

    def real_arms(self) -> list[str]:
        if self.id is None and self.arm is None:
            return list(required("arms", self.listed_arms()))
        names = required("id", self.id), required("arm", self.arm)
        long = self.open_long(*names, required("reward", self.reward))
        self.table = long.one_row_each()
        return list(long.arms)

    def seen_rewards(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        assert self.long
        arm = torch.from_numpy(self.long.place[self.long.first]).long()[rows]
        return arm, self.lookups[0](rows).gather(1, arm[:, None])[:, 0]

    def read_reward(self, arms: Sequence[str]) -> tuple[Outcome, Lookup]:
        amount = self.amounts.stated(required("reward", self.reward), "env.reward")
        differs = np.ptp(amount.prices) or any(PLACEHOLDER in name for _, name in amount.columns)
        if not (self.long or differs):
            raise CbwlcError(
                f"env.reward must be a pattern like 'reward_{PLACEHOLDER}', not {self.reward!r}. "
                "If each row holds one arm's outcome, use env=logged; for a row an id and arm, "
                "set env.id and env.arm."
            )
        return self.by_pattern("reward", amount)


@dataclass(eq=False, kw_only=True)
class LabelsEnv(FullInformation):
    """The arms are the classes in the column `label`, and naming a row's class earns 1."""

    label: Any = None

    def real_arms(self) -> list[str]:
        label = self.label or (datasets.LABEL if self.table.lazy else None)
        column = self.claim(required("label", label), "env.label")
        self.arm_columns = [column]
        cells = arm_cells(self.table, [column], self.listed_arms() or ())
        arms = self.listed_arms() or distinct_arms(self.table.source, cells)
        classes = arm_indices(self.table, column, cells, arms)
        self.note_missing(column, classes < 0, is_arm=True)
        self.classes = torch.tensor(classes)
        return arms

    def read_reward(self, arms: Sequence[str]) -> tuple[Outcome, Lookup]:
        every = torch.arange(len(arms))
        return Outcome("reward", 0.0, 1.0), lambda rows: (
            self.classes[rows, None] == every
        ).double()

    def secrets(self, rows: Tensor) -> list[leaks.Secret]:
        return [leaks.Secret("label", self.classes[rows].numpy())]
