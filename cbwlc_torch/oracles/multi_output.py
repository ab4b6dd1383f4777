"""All of a problem's oracles behind one call, with known prices filled in."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.core.problem import Outcome, Problem
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.oracles.base import Oracle

OracleFactory = Callable[[Setup], Oracle]


def given(problem: Problem, targets: Sequence[Outcome]) -> tuple[Tensor, Tensor]:
    """Price lists and the null arm's zeros, [K, M], and which cells no model has to fill."""
    arms = len(problem.arms)
    known = torch.tensor([o.prices or (0.0,) * arms for o in targets]).float().T
    is_known = torch.tensor([not o.is_learned for o in targets]).repeat(arms, 1)
    if problem.null_index is not None:
        is_known[problem.null_index, int(problem.null_earns) :] = True
    return known, is_known


def with_given(problem: Problem, predicted: Tensor, are_errors: bool = False) -> Tensor:
    """Outcomes [n, K, M], or their errors, with the cells that are `given` put in."""
    has_any = problem.null_arm is not None or any(outcome.prices for outcome in problem.outcomes)
    if not has_any or predicted.shape[1] != len(problem.arms):
        return predicted
    known, is_known = (part.to(predicted.device) for part in given(problem, problem.outcomes))
    return torch.where(is_known, known.to(predicted) * (not are_errors), predicted)


class MultiOutput(Oracle):
    """Gives each learned outcome to `default`, or to its own entry in `by_outcome`.

    Price lists and the null arm's zeros are used as given, and never learned.
    """

    known: Tensor  # [K, M]
    is_known: Tensor
    is_learned: Tensor  # its opposite, as 0 or 1
    source: Tensor  # [M]: where each outcome stands among the members' predictions

    def __init__(
        self,
        setup: Setup,
        default: OracleFactory,
        by_outcome: Mapping[str, OracleFactory] | None = None,
    ) -> None:
        super().__init__(setup)
        problem, by_outcome = setup.problem, by_outcome or {}
        learned = {o.name: column for column, o in enumerate(self.targets) if o.is_learned}
        usual = [column for name, column in learned.items() if name not in by_outcome]
        groups = [(default, usual)] if usual else []
        groups += [(factory, [learned[name]]) for name, factory in by_outcome.items()]
        self.columns = [columns for _, columns in groups]
        self.members: list[Oracle] = []
        for index, (factory, columns) in enumerate(groups):
            targets = tuple(self.targets[column] for column in columns)
            self.members.append(factory(replace(setup, seed=setup.seed + index, targets=targets)))
        self.predicts_while_learning = all(m.predicts_while_learning for m in self.members)
        self.registered = nn.ModuleList(self.members)

        order = [column for columns in self.columns for column in columns]
        self.in_order = order == list(range(len(self.targets)))
        source = [order.index(c) if c in order else 0 for c in range(len(self.targets))]
        known, is_known = given(problem, self.targets)
        self.any_known = bool(is_known.any())
        self.register_buffer("source", torch.tensor(source), persistent=False)
        self.register_buffer("known", known.contiguous(), persistent=False)
        self.register_buffer("is_known", is_known, persistent=False)
        self.register_buffer("is_learned", (~is_known).float(), persistent=False)

    def _joined(self, parts: Sequence[Tensor], rows: int, method: str) -> Tensor:
        """The members' answers as one [n, K, M], with anything in the cells that are known."""
        for member, part in zip(self.members, parts, strict=True):
            if part.shape != (wanted := (rows, self.arms, len(member.targets))):
                raise CbwlcError(
                    f"{type(member).__name__}.{method} must give {list(wanted)} (rows, arms, "
                    f"outcomes), not {list(part.shape)}."
                )
        joined = (parts[0] if len(parts) == 1 else torch.cat(list(parts), 2)).float()
        if not self.in_order and joined.shape[2] > 1:
            joined = joined.index_select(2, self.source)
        return joined

    def _predictions(self, parts: Sequence[Tensor], rows: int) -> Tensor:
        predicted = self._joined(parts, rows, "predict")
        return torch.where(self.is_known, self.known, predicted) if self.any_known else predicted

    def _errors(self, parts: Sequence[Any], rows: int) -> Tensor | None:
        if any(part is None for part in parts):
            return None
        errors = self._joined(parts, rows, "uncertainty")
        return errors * self.is_learned if self.any_known else errors

    def predict(self, context: Tensor) -> Tensor:
        return self._predictions([m.predict(context) for m in self.members], context.shape[0])

    def uncertainty(self, context: Tensor) -> Tensor | None:
        """0 for what is known, and None unless every member has standard errors."""
        return self._errors([m.uncertainty(context) for m in self.members], context.shape[0])

    def forecast(self, context: Tensor) -> tuple[Tensor, Tensor | None]:
        predicted, errors = zip(*(m.forecast(context) for m in self.members), strict=True)
        return self._predictions(predicted, context.shape[0]), self._errors(
            errors, context.shape[0]
        )

    def forecast_arrays(self, contexts: np.ndarray) -> np.ndarray | None:
        found = self.members[0].forecast_arrays(contexts) if len(self.members) == 1 else None
        if found is None or not self.any_known:
            return found
        whole: np.ndarray = found[..., self.source.numpy()] * self.is_learned.numpy()
        whole[0] += self.known.numpy() * self.is_known.numpy()
        return whole

    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        if self.problem.null_index is not None and not self.problem.null_earns:
            rows = (arm != self.problem.null_index).nonzero().view(-1)
            context, arm, outcomes = (t.index_select(0, rows) for t in (context, arm, outcomes))
        if len(arm):
            for member, columns in zip(self.members, self.columns, strict=True):
                member.learn_with_autograd(
                    context,
                    arm,
                    outcomes if self.in_order and len(self.members) == 1 else outcomes[:, columns],
                )

    def learn_part(self, context: Tensor, arm: Tensor, outcomes: Tensor, new: Tensor) -> None:
        rows = ~self.is_known[arm, 0]
        for member, columns in zip(self.members, self.columns, strict=True):
            if rows.any() and new[columns].any():
                member.learn_part(
                    context[rows], arm[rows], outcomes[rows][:, columns], new[columns]
                )

    def capacity(self) -> float:
        return max(member.capacity() for member in self.members)
