"""A player's draws, and what each of them is expected to use."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.game.lagrange import act
from cbwlc_torch.game.rounds import Request
from cbwlc_torch.game.schedule import MOST_PREDICTIONS
from cbwlc_torch.live.books.choices import Control
from cbwlc_torch.live.books.records import Amounts
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.outlook import Own, View
from cbwlc_torch.live.player import Player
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


def request_for(
    player: Player,
    asked: Sequence[Checked],
    encoded: Sequence[np.ndarray],
    view: View,
    own: Own | None,
    out: Iterable[str],
) -> Request:
    """For one request, or several that have nothing of their `own`, nor `known` or candidates.

    The budget then goes by that request's balance. The arms in `out` are left out.
    """
    first, game, balance = asked[0], player.game, view.balance
    arms, offers, out = first.arms(view.terms), [one.offer for one in asked], set(out)
    available = groups = None
    if out or any(offers):
        sets = [set(offer or arms) - out for offer in offers]
        available = torch.from_numpy(np.array([[arm in offer for arm in arms] for offer in sets]))
    if own:
        numbers = [
            books.go_by(own.counted(place, first.names_under(books.limit.per)))
            for place, books in enumerate(game.groups)
        ]
        groups = as_row(np.broadcast_arrays(*numbers)).squeeze(2)
        balance = balance._replace(worst=own.worst)
    if first.most and balance.worst is not None:
        balance = balance._replace(worst=_with_most(balance.worst, first.most, arms, view.terms))
    game.budget.go_by(balance)
    known = _known_table(first.known, arms, view.terms) if first.known else None
    shown = torch.from_numpy(encoded[0][None]) if first.candidates else player.stacked(encoded)
    return Request(shown, available, known, groups)


def draw(player: Player, request: Request, asked: Sequence[Checked], terms: Terms) -> list[Drawn]:
    with (
        player.threads(),
        torch.inference_mode(),
    ):  # a quarter faster than no_grad on tensors this small
        decisions = act(player.game.learner.snapshot(), request, player.game.books)
        chances = player.game.probabilities(*request) if terms.holdout else None
    player.latest = decisions.predicted, request.available
    arms, predicted, drawn = asked[0].arms(terms), decisions.predicted.numpy(), []
    places = {arm: p for p, arm in enumerate(arms)} if asked[0].candidates else terms.places
    allowed = request.available if decisions.allowed is None else decisions.allowed
    rows = zip(decisions.arm.tolist(), decisions.probability.tolist(), asked, strict=True)
    for row, (arm, probability, one) in enumerate(rows):
        barred = None
        if allowed is not None:
            is_allowed = allowed[row].tolist()
            barred = [a for a in one.offer or arms if not is_allowed[places[a]]] or None
        control = None
        if one.control is not None and chances is not None:
            place = places[one.control]
            coin = torch.rand((), generator=player.game.primal.generator).item()
            use = _use(player, place, predicted[row, place].tolist(), terms)
            control = Control(one.control, chances[row, place].item(), use, coin)
        use = _use(player, arm, predicted[row, arm].tolist(), terms)
        drawn.append((arms[arm], probability, use, barred, control))
    return drawn


def _use(player: Player, arm: int, predicted: list[float], terms: Terms) -> Amounts:
    for column, outcome in enumerate(player.game.problem.outcomes):
        if outcome.prices:
            predicted[column] = outcome.prices[arm]  # exact, where the prediction is rounded
    held = player.game.budget.amount_to_hold(arm * (len(terms.places) > 1), predicted)
    return {name: float(held[column]) for name, column in terms.held.items()}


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
