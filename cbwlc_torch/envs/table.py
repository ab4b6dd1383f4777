"""Tables in which a row holds, or implies, every arm's outcome."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.names import arm_name, price_list
from cbwlc_torch.core.problem import Outcome
from cbwlc_torch.envs.base import Feedback, Population, Rounds
from cbwlc_torch.envs.files import FileEnv, as_list, required
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.oracles.base import played
from cbwlc_torch.tables.arms import PLACEHOLDER, arm_cells, arm_indices, distinct_arms

Lookup = Callable[[Tensor], Tensor]  # from rows [n] to one outcome of every arm, [n, K]
MOST_CELLS_FOR_OPTIMUM = 3 * 10**8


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
        self.same_for_all_arms: set[str] = set()
        parts = [self.read_reward(arms)]
        parts += [
            self._resource(str(name), spec, arms) for name, spec in (self.resources or {}).items()
        ]
        self.lookups = [lookup for _, lookup in parts]
        self.assemble(arms, [outcome for outcome, _ in parts], null_arm=self.null_name)

    def _resource(self, name: str, spec: Any, arms: Sequence[str]) -> tuple[Outcome, Lookup]:
        key = f"env.resources.{name}"
        if not isinstance(spec, Mapping):
            return self.by_pattern(name, required(f"resources.{name}", spec), key, arms)
        prices = price_list(key, spec, arms)
        amounts = torch.tensor(prices, dtype=torch.float64)
        return Outcome(name, prices=prices), lambda rows: amounts.expand(len(rows), -1)

    def by_pattern(
        self, name: str, spec: Any, key: str, arms: Sequence[str]
    ) -> tuple[Outcome, Lookup]:
        patterns = [arm_name(pattern) for pattern in as_list(spec)]
        values = np.zeros((len(arms), self.table.rows))
        for index, arm in enumerate(arms):
            if arm != self.null_name:
                needed = True if self.mask is None else self.mask[:, index].numpy()
                values[index] = self.summed(
                    [p.replace(PLACEHOLDER, arm) for p in patterns], key, needed
                )
        self.same_for_all_arms.update(
            self.table.resolve(p, key) for p in patterns if PLACEHOLDER not in p
        )
        by_row = torch.from_numpy(values).T.contiguous()
        return self.outcome(name, by_row), lambda rows: by_row.index_select(0, rows)

    def may_be_context(self) -> set[str]:
        return super().may_be_context() | self.same_for_all_arms

    def _every_arm(self, rows: Tensor) -> Tensor:
        return torch.stack([lookup(rows) for lookup in self.lookups], 2)

    def draw(self, wanted: int) -> Rounds:
        return self.rounds_at(wanted, wanted)

    def play(self, rounds: Rounds, arm: Tensor) -> Feedback:
        self.position += len(arm)
        every_arm = self._every_arm(rounds.rows)
        return Feedback(played(every_arm, arm), every_arm=every_arm)

    def stretches(self) -> list[tuple[int, Population]]:
        rows = self.order[: len(self.usable_rows)].sort().values
        if len(rows) * len(self.problem.arms) * len(self.lookups) > MOST_CELLS_FOR_OPTIMUM:
            return []
        available = None if self.mask is None else self.mask[rows]
        return [(self.length, Population(self._every_arm(rows), available))]


@dataclass(eq=False, kw_only=True)
class TableEnv(FullInformation):
    """`reward` is a pattern such as `quality_{arm}`, with a column for each of `arms`."""

    reward: Any = None

    def real_arms(self) -> list[str]:
        return list(required("arms", self.listed_arms()))

    def read_reward(self, arms: Sequence[str]) -> tuple[Outcome, Lookup]:
        if PLACEHOLDER not in str(required("reward", self.reward)):
            raise CbwlcError(
                f"env.reward must be a pattern like 'reward_{PLACEHOLDER}', not {self.reward!r}. "
                "If each row holds one arm's outcome, use env=logged."
            )
        return self.by_pattern("reward", self.reward, "env.reward", arms)


@dataclass(eq=False, kw_only=True)
class LabelsEnv(FullInformation):
    """The arms are the classes in the column `label`, and naming a row's class earns 1."""

    label: Any = None

    def real_arms(self) -> list[str]:
        column = self.claim(required("label", self.label), "env.label")
        cells = arm_cells(self.table, [column])
        arms = self.listed_arms() or distinct_arms(self.table.source, cells)
        classes = arm_indices(self.table, column, cells, arms)
        self.note_missing(column, classes < 0)
        self.classes = torch.tensor(classes)
        return arms

    def read_reward(self, arms: Sequence[str]) -> tuple[Outcome, Lookup]:
        every = torch.arange(len(arms))
        return Outcome("reward", 0.0, 1.0), lambda rows: (
            self.classes[rows, None] == every
        ).double()
