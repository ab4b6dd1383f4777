"""A player's draws, and what each of them is expected to use."""

import math
from collections.abc import Sequence
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.budgets.balance import Balance
from cbwlc_torch.game.floats import act_in_floats
from cbwlc_torch.game.lagrange import act
from cbwlc_torch.game.rounds import Request
from cbwlc_torch.game.schedule import MOST_PREDICTIONS
from cbwlc_torch.game.snapshot import NotFinite
from cbwlc_torch.live.books.choices import Control
from cbwlc_torch.live.books.records import Amounts
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.outlook import Own, View
from cbwlc_torch.live.player import Player, padded_rows
from cbwlc_torch.live.requests import Checked, Known

# The arm, its chance, its use, those barred, and the control's part.
Drawn = tuple[str, float, Amounts, list[str] | None, Control | None]


def as_row(values: Any) -> Tensor:
    return torch.from_numpy(np.array([values]))


def _known_table(known: Known, arms: Sequence[str], terms: Terms) -> Tensor:
    """[1, K, M], with NaN for the outcomes that are not known."""
    columns = {name: [by_arm.get(arm, 0.0) for arm in arms] for name, by_arm in known.items()}
    for name, source, threshold in terms.tails:
        if source in columns:
            columns[name] = [float(use > threshold) for use in columns[source]]
    return as_row([columns.get(name, [math.nan] * len(arms)) for name in terms.outcomes]).mT


def _with_most(worst: np.ndarray, most: Known, arms: Sequence[str], terms: Terms) -> np.ndarray:
    worst = np.broadcast_to(worst, (len(arms), worst.shape[1])).copy()
    for name, by_arm in most.items():
        own = worst[:, terms.columns[name]]
        own[:] = [by_arm.get(arm, usual) for arm, usual in zip(arms, own.tolist(), strict=True)]
    return worst


class Block(NamedTuple):
    """Requests that are drawn together from one `view`, without the arms in `out`.

    There are several only if none has anything of its `own`, nor `known` or candidates.
    """

    asked: Sequence[Checked]
    encoded: Sequence[np.ndarray]
    view: View
    own: Own | None
    out: set[str]

    def without(self, arms: set[str]) -> "Block":
        return self._replace(out=self.out | arms)

    def available(self) -> list[list[bool]] | None:
        if not (self.out or any(one.offer for one in self.asked)):
            return None
        arms = self.asked[0].arms(self.view.terms)
        offers = [set(one.offer or arms) - self.out for one in self.asked]
        return [[arm in offer for arm in arms] for offer in offers]

    def balance(self) -> Balance:
        """With the worst cases that hold for these requests."""
        first, balance, terms = self.asked[0], self.view.balance, self.view.terms
        worst = self.own.worst if self.own else balance.worst
        if first.most and worst is not None:
            worst = _with_most(worst, first.most, first.arms(terms), terms)
        return balance if worst is balance.worst else balance._replace(worst=worst)


def request_for(player: Player, block: Block) -> Request:
    """The budget then goes by that block's balance."""
    (first, *_), encoded, view, own, _ = block
    game, groups, offers = player.game, None, block.available()
    available = None if offers is None else torch.from_numpy(np.array(offers))
    if own:
        numbers = [
            books.go_by(own.counted(place, first.names_under(books.limit.per)))
            for place, books in enumerate(game.groups)
        ]
        groups = as_row(np.broadcast_arrays(*numbers)).squeeze(2)
    game.budget.go_by(block.balance())
    known = _known_table(first.known, first.arms(view.terms), view.terms) if first.known else None
    shown = torch.from_numpy(encoded[0][None]) if first.candidates else player.stacked(encoded)
    return Request(shown, available, known, groups)


class _Draws(NamedTuple):
    """What was drawn for n rounds."""

    predicted: np.ndarray  # [n, K, M]
    arms: list[int]
    probabilities: list[float]
    chances: list[list[float]]  # of every arm; needed only under a holdout
    available: list[list[bool]] | None
    allowed: list[list[bool]] | None  # less those that the budget barred


def in_floats(player: Player, block: Block) -> _Draws | None:
    """None where that twin does not serve."""
    if block.own or block.asked[0].known or block.asked[0].candidates:
        return None
    game, offers = player.game, block.available()
    game.budget.go_by(block.balance())
    contexts = padded_rows(block.encoded, game.problem.features)
    if not (found := act_in_floats(game.learner.snapshot(), contexts, offers, game.budget)):
        return None
    probabilities = list(map(getitem, found.chances, found.arms))
    return _Draws(found.predicted, found.arms, probabilities, found.chances, offers, offers)


def _in_tensors(player: Player, request: Request, terms: Terms) -> _Draws:
    # Inference mode is a quarter faster than no_grad on tensors this small.
    with player.threads(), torch.inference_mode():
        found = act(player.game.learner.snapshot(), request, player.game.books)
        chances = player.game.probabilities(*request).tolist() if terms.holdout else []
    offers = None if request.available is None else request.available.tolist()
    allowed = offers if found.allowed is None else found.allowed.tolist()
    drawn = found.arm.tolist(), found.probability.tolist()
    return _Draws(found.predicted.numpy(), *drawn, chances, offers, allowed)


def draw(player: Player, block: Block) -> list[Drawn]:
    terms, first = block.view.terms, block.asked[0]
    found = in_floats(player, block) or _in_tensors(player, request_for(player, block), terms)
    offers = None if found.available is None else torch.from_numpy(np.array(found.available))
    player.latest = torch.from_numpy(found.predicted), offers
    arms, drawn = first.arms(terms), []
    places = {arm: place for place, arm in enumerate(arms)} if first.candidates else terms.places
    for row, (arm, one) in enumerate(zip(found.arms, block.asked, strict=True)):
        barred = control = None
        if found.allowed is not None and not all(is_allowed := found.allowed[row]):
            barred = [a for a in one.offer or arms if not is_allowed[places[a]]] or None
        if one.control is not None and terms.holdout:
            place = places[one.control]
            coin = torch.rand((), generator=player.game.primal.generator).item()
            use = _use(player, place, found.predicted[row, place].tolist(), terms)
            control = Control(one.control, found.chances[row][place], use, coin)
        use = _use(player, arm, found.predicted[row, arm].tolist(), terms)
        drawn.append((arms[arm], found.probabilities[row], use, barred, control))
    return drawn


def _use(player: Player, arm: int, predicted: list[float], terms: Terms) -> Amounts:
    for column, outcome in enumerate(player.game.problem.outcomes):
        if outcome.prices:
            predicted[column] = outcome.prices[arm]  # exact, where the prediction is rounded
    held = player.game.budget.amount_to_hold(arm * (len(terms.places) > 1), predicted)
    use = {name: float(held[column]) for name, column in terms.held.items()}
    if not math.isfinite(sum(use.values())):  # it would never leave a counter's sum
        raise NotFinite("The model predicted a use that is NaN or infinite.")
    return use


def predicted_use(
    player: Player, arm: str, encoded: Sequence[np.ndarray], terms: Terms
) -> list[Amounts]:
    """What choices of that arm would hold, if they were made now."""
    oracle, place, found = player.game.oracle, terms.places[arm], []
    assert oracle is not None
    rows = max(1, MOST_PREDICTIONS // (len(terms.places) * len(terms.outcomes) + oracle.features))
    for first in range(0, len(encoded), rows):
        with torch.no_grad():
            predicted = oracle.predict(player.stacked(encoded[first : first + rows]))
        own = predicted[:, place * (predicted.shape[1] > 1)]  # a candidate is kept alone
        found += [_use(player, place, outcomes, terms) for outcomes in own.tolist()]
    return found


def to_learn_from(
    player: Player, asked: Checked, row: np.ndarray, drawn: Drawn
) -> dict[str, np.ndarray]:
    """By the arm that may be played: the encoded round, with no other candidate than that."""
    if not asked.candidates:
        return {drawn[0]: row}
    context, own = np.split(row, [player.game.problem.features])
    by_id = dict(zip(asked.candidates, own.reshape(len(asked.candidates), -1), strict=True))
    return {a: np.concatenate([context, by_id[a]]) for a in (drawn[0], asked.control) if a}
