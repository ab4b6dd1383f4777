"""The default for candidates: the bilinear regression, and the network as far as it does better."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from cbwlc_torch.core.moments import LARGEST_SURPRISE
from cbwlc_torch.core.parts import Setup
from cbwlc_torch.oracles.base import SHARE_OF_PAST, Oracle
from cbwlc_torch.oracles.bilinear import Bilinear, Posterior
from cbwlc_torch.oracles.candidates import (
    PerCandidate,
    candidates_in,
    in_parts,
    members_of,
    pair_problem,
)
from cbwlc_torch.oracles.means import Means
from cbwlc_torch.oracles.mlp import MLP
from cbwlc_torch.oracles.multi_output import with_given

LEAST_SHARE = 0.15  # for less than this, the network is not worth the time that it takes to ask
PRIOR_STRENGTH = 4.0  # of the belief that the network adds nothing, in squared deviations
EARLIER_LEAD = 1e4
MOST_WAITING = 2048  # rounds, before they are learned


class Blended(PerCandidate):
    """Each learned outcome has a `Bilinear` beside the network.

    The network's share of a prediction is the one that did best on rounds which neither had
    learned, so it grows where the world is curved, or changes.
    """

    means: Means

    def __init__(self, setup: Setup, build: Callable[[Setup], Oracle]) -> None:
        super().__init__(setup, build)
        self.columns = [column for column, o in enumerate(self.targets) if o.is_learned]
        pair = Setup(pair_problem(setup.problem), memory=setup.memory)
        vars(self)["means"] = Means(pair, pooled=True)  # no submodule: older checkpoints lack it
        self.models = {column: Bilinear() for column in self.columns}
        # For an outcome that has only been 0 or 1: the sums to go on with once it is anything else.
        self.spares = {column: Bilinear(is_coin=False) for column in self.columns}
        self.verdicts = np.zeros((2, len(self.targets)))  # the normal equation of each share
        self.waiting: list[tuple[Tensor, Tensor]] = []
        self.rounds = 0
        self._publish()

    @classmethod
    def where_it_serves(cls, setup: Setup, build: Callable[[Setup], Oracle]) -> PerCandidate:
        """A model that the user chose stands alone."""
        blended = cls(setup, build)
        members = members_of(blended)
        is_default = all(type(m) is MLP and m.is_built_in and m.errors for m in members)
        return blended if members and is_default else PerCandidate(setup, lambda _: blended.inner)

    def _publish(self) -> None:
        """In one assignment, since another thread may be predicting."""
        shares = (self.verdicts[1] / (self.verdicts[0] + PRIOR_STRENGTH)).clip(0, 1)
        shares[shares < LEAST_SHARE] = 0
        posteriors: dict[int, Posterior] = {
            column: model.posterior for column, model in self.models.items() if model.squares
        }
        self._in_force = posteriors, shares, self.means.bounds()

    def _by_regression(self, shown: Tensor, posteriors: dict[int, Posterior]) -> np.ndarray:
        """The predictions and their standard errors, [2, n, K, M]."""
        rows = shown.detach().float().cpu()
        parts = rows[:, : self.features].numpy(), candidates_in(rows, self.problem).numpy()
        found = np.zeros((2, *parts[1].shape[:2], len(self.targets)), np.float32)
        for column, posterior in posteriors.items():
            found[..., column] = posterior(*parts)
        return found

    def _ask(self, shown: Tensor, with_errors: bool) -> tuple[Tensor, Tensor | None]:
        posteriors, shares, (low, high) = self._in_force
        if not posteriors:
            return super()._ask(shown, with_errors)
        parts = in_parts(shown, self.problem)
        found = np.concatenate([self._by_regression(part, posteriors) for part in parts], 1)
        found[0] = found[0].clip(low, high)
        predicted, errors = torch.from_numpy(found).to(shown)
        shares = np.where([column in posteriors for column in range(len(shares))], shares, 1)
        if shares[self.columns].any():
            network, weights = super()._ask(shown, with_errors), shown.new_tensor(shares)
            predicted = predicted.lerp(network[0], weights)
            errors = errors if network[1] is None else errors.lerp(network[1], weights)
        errors = with_given(self.problem, errors, are_errors=True)
        return with_given(self.problem, predicted), errors if with_errors else None

    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        self._note(context, arm, outcomes)
        super().learn(context, arm, outcomes)

    def learn_part(self, context: Tensor, arm: Tensor, outcomes: Tensor, new: Tensor) -> None:
        self._note(context, arm, outcomes.where(new, math.nan))
        super().learn_part(context, arm, outcomes, new)

    def _note(self, shown: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        shown, outcomes = self._played(shown, arm, outcomes)
        if not len(shown):
            return
        before = self.means.measures
        usual = self.means.add(torch.zeros(len(shown), dtype=torch.long), outcomes)
        usual = usual.where(~outcomes.isnan(), math.nan).cpu()
        believed_an_outlier = self.means.measures.retracted_since(before)[0]
        for column in self.columns:
            if believed_an_outlier[column]:
                self.models[column], self.spares[column] = Bilinear(), Bilinear(is_coin=False)
                self.verdicts[:, column] = 0
        self._judge(shown, usual.numpy())
        self.waiting.append((shown.float().cpu(), usual))
        count = sum(len(rows) for rows, _ in self.waiting)
        if count >= min(max(SHARE_OF_PAST * self.rounds, math.sqrt(self.rounds)), MOST_WAITING):
            self._catch_up()
        self._publish()

    def _judge(self, shown: Tensor, outcomes: np.ndarray) -> None:
        posteriors, _, (low, high) = self._in_force
        if not posteriors:
            return
        plain = self._by_regression(shown, posteriors)[0, :, 0].clip(low, high)
        network = super()._ask(shown, with_errors=False)[0][:, 0].cpu().numpy()
        spread = self.means.measures.spread
        unit = np.where(spread > 0, spread, np.inf)
        gap, error = (
            ((part - plain) / unit).clip(-LARGEST_SURPRISE, LARGEST_SURPRISE)
            for part in (network, outcomes)
        )
        gap[:, [column not in posteriors for column in range(len(unit))]] = 0
        self.verdicts += np.nansum([gap * gap + 0 * error, gap * error], 1)

    def _catch_up(self) -> None:
        shown, outcomes = (torch.cat(part).numpy() for part in zip(*self.waiting, strict=True))
        self.waiting, self.rounds, kept = [], self.rounds + len(shown), self.retention(len(shown))
        self.verdicts *= kept * (1 - len(shown) / self.rounds) ** 2  # early ones go out of date
        for column in self.columns:
            is_known = ~np.isnan(outcomes[:, column])
            seen, rows = self.means.measures, shown[is_known]
            if not len(rows):
                continue
            values = outcomes[is_known, column].clip(seen.low[0, column], seen.high[0, column])
            if column in self.spares and not np.isin(values, (0, 1)).all():
                self.models[column] = self.spares.pop(column)
            context, candidate = np.split(rows, [self.features], 1)
            for model in filter(None, (self.models[column], self.spares.get(column))):
                model.add(context, candidate, values, kept)
            self.models[column].solve()

    def take_over(self, earlier: "Blended") -> None:
        """From one whose contexts may have had fewer places, or that had fewer outcomes."""
        more = self.features - earlier.features
        for shown, outcomes in earlier.waiting:
            context, own = shown.split([earlier.features, shown.shape[1] - earlier.features], 1)
            wider = [
                pad(context, (0, more)),
                pad(own, (0, self.problem.candidate_features - own.shape[1])),
            ]
            rest = len(self.targets) - outcomes.shape[1]
            self.waiting.append((torch.cat(wider, 1), pad(outcomes, (0, rest), value=math.nan)))
        self.models |= {c: copy.deepcopy(m) for c, m in earlier.models.items() if c in self.models}
        self.spares = {c: m for c, m in self.spares.items() if c not in earlier.models}
        self.spares |= copy.deepcopy(earlier.spares)
        self.means.moments.take_over(earlier.means.moments)
        self.verdicts[:, : len(earlier.targets)], self.rounds = earlier.verdicts, earlier.rounds
        self._publish()

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {
            "models": {column: model.to_plain() for column, model in self.models.items()},
            "spares": {column: model.to_plain() for column, model in self.spares.items()},
            "verdicts": torch.tensor(self.verdicts),
            "waiting": [list(pair) for pair in self.waiting],
            "rounds": self.rounds,
            "means": self.means.state_dict(),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        if "models" in state:
            self.models = {c: Bilinear.from_plain(own) for c, own in state["models"].items()}
            self.spares = {c: Bilinear.from_plain(own) for c, own in state["spares"].items()}
            self.verdicts, self.rounds = state["verdicts"].cpu().numpy().copy(), state["rounds"]
            self.waiting = [(rows.cpu(), own.cpu()) for rows, own in state["waiting"]]
            self.means.load_state_dict(state["means"])
        else:  # before checkpoint format 6 the network stood alone, and so it starts with the lead
            self.verdicts[:] = EARLIER_LEAD
        self._publish()
