"""From requests to choices: a look at the books, draws outside any lock, and one commit."""

import contextlib
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.core.limits import GroupLimit, Limit
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.game.snapshot import NotFinite
from cbwlc_torch.live import drawing, outlook, requests
from cbwlc_torch.live.batches import Batches, Call
from cbwlc_torch.live.books import choices, holds, sessions, verdicts
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import Context, Entry, Id, Key
from cbwlc_torch.live.books.terms import scope_of
from cbwlc_torch.live.drafts import draft_of, enter
from cbwlc_torch.live.drawing import Drawn
from cbwlc_torch.live.explaining import explained
from cbwlc_torch.live.outlook import Own, View
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.requests import Checked, Request
from cbwlc_torch.live.teaching import Teacher

Answer = tuple[Id, str, float, bool, str]
Kept = tuple[str, bool] | None  # a session's arm, and whether the session is the control's
AT_ONCE = 50  # choices that one transaction enters
REDRAWS = 3  # after that many, a choice that raced with others may pass a cap that is not hard


class GroupExhausted(BudgetExhausted):
    """The cap is one group's, so others are still served."""


class Look(NamedTuple):
    """The books, with some first requests' own parts; or the first one's `earlier` answer."""

    view: View
    own: list[Own | None]
    sessions: list[Kept]
    earlier: Answer | None = None


def answer_of(entry: Entry) -> Answer:
    assert entry.id is not None
    arm = entry.candidate or entry.drawn
    return entry.id, arm, entry.probability, entry.is_control, entry.suggested or arm


def _checked(request: Request, kept: Kept, view: View, is_logged: bool, out: set[str]) -> Checked:
    """A later choice of a session is offered only its arm, while that can be played."""
    one = requests.checked(request, view.terms, is_logged)
    if view.terms.holdout and one.control is None:
        raise CbwlcError("With a `holdout`, give `control`: what today's system would choose.")
    if kept is None:
        return one
    arm = one.control if kept[1] and one.control else kept[0]
    is_playable = arm in (one.offer or view.terms.places) and arm not in out
    if is_playable and (kept[1] or arm not in view.resting):
        one = requests.checked(request._replace(allowed=[arm], control=None), view.terms, is_logged)
    return one._replace(control=None, kept_to=kept[0])


def _gives_way(request: Checked, out: set[str]) -> bool:
    """Whether it kept to a session's arm that no longer fits. That arm is then `out`."""
    arms = request.offer or ()
    if is_held_to_it := request.kept_to is not None and len(arms) == 1 and not out:
        out.update(arms)
    return is_held_to_it


def _resting(request: Checked, view: View, out: set[str]) -> set[str]:
    """A resting arm is left out, unless no other can be chosen."""
    resting = {arm for arm, is_probed in view.resting.items() if not is_probed}
    is_all = resting and (resting | out).issuperset(request.offer or view.terms.problem.arms)
    return set() if is_all else resting


def _refusing(request: Request, books: Ledger) -> tuple[Limit, Key, bool] | None:
    """The cap that refuses it, with its counter, and whether there is nothing to alert."""
    one, terms = requests.checked(request, books.terms, False), books.terms
    entry = Entry(books.head.choices, None, books.now, books.head.epoch, "", "", 0.0)
    entry.groups = {per: choices.group_for(books, per, n)[1] for per, n in one.groups.items()}
    entry.known, entry.most = one.known, one.most
    if not (found := holds.refusing(books, entry, one.offer or terms.arms)):
        return None
    key = books.keys(entry)[scope_of(cap := found[0])]
    return cap, key, found[1] or verdicts.has_refused(books.counter(*key), cap)


class Chooser:
    """The choices of a worker's threads go one batch at a time, so each sees all those before."""

    def __init__(self, teacher: Teacher) -> None:
        self.teacher, self.turns, self.records = teacher, teacher.turns, teacher.records
        self.batches = Batches(gives_up=self.records.is_shared)
        self.entered: list[int] = []  # the numbers of its latest choices, if it has curves to write
        self.room = 1  # how many it could last draw from one view

    def choose(self, request: Request) -> Answer:
        try:
            call = self.batches.submit([request], self._serve)
        finally:
            self.turns.deliver()
        (answer,) = call.outcome()
        if isinstance(answer, GroupExhausted):
            raise answer
        return answer  # type: ignore[no-any-return]

    def choose_each(self, asked: Sequence[Request]) -> list[Answer | BaseException]:
        """Requests of different callers, each with its own answer or error."""
        calls = self.batches.submit_all([[one] for one in asked], self._serve)
        return [call.result[0] if call.result else call.error for call in calls]  # type: ignore[misc]

    def choose_many(self, asked: Sequence[Request]) -> list[Answer | None]:
        """None where a group's hard cap refuses. It ends early if a cap over all rounds does."""
        found: list[Any] = []
        try:
            for first in range(0, len(asked), AT_ONCE):
                call = self.batches.submit(asked[first : first + AT_ONCE], self._serve)
                found += [None if isinstance(a, GroupExhausted) else a for a in call.result]
                call.outcome()
        except CbwlcError as error:
            if not (found and isinstance(error, BudgetExhausted)):
                with contextlib.suppress(CbwlcError):  # the caller never gets these
                    for id_, *_ in filter(None, found):
                        self.turns.turn(
                            functools.partial(choices.cancel, id=id_, may_be_retry=True)
                        )
                raise
            warn(f"Only the first {len(found):,} of {len(asked):,} rows got an arm. {error}")
        finally:
            self.turns.deliver()
        return found

    def has_passed(self, step: int) -> bool:
        """Whether a choice of its own has made the count a multiple of `step`, since last asked."""
        entered, self.entered = self.entered, []
        return any((number + 1) % step == 0 for number in entered)

    def _serve(self, calls: Sequence[Call]) -> None:
        """Each call's result is a list of answers. After an error, the first request goes alone."""
        for call in calls:
            call.result = []
        is_alone = False
        while rows := [(c, one) for c in calls if not c.error for one in c.asked[len(c.result) :]]:
            asked = [one for _, one in rows[: 1 if is_alone else min(self.room, AT_ONCE)]]
            try:
                answers = self._choose_some(asked, may_lag=not is_alone)
            except StoreUnavailable as error:
                for call, _ in rows:
                    call.error = error
            except Exception as error:
                if is_alone or (len(asked) == 1 and not self.records.is_shared):
                    self._refuse(*rows[0], error)
                is_alone = not is_alone and (len(asked) > 1 or self.records.is_shared)
            else:
                for (call, _), answer in zip(rows, answers, strict=False):
                    call.result.append(answer)
                is_alone = False

    def _refuse(self, call: Call, request: Request, error: Exception) -> None:
        found = None
        if isinstance(error, BudgetExhausted):
            with contextlib.suppress(CbwlcError):
                found = self.turns.quietly(functools.partial(_refusing, request), writes=False)
                if found and not found[2]:
                    names = requests.group_names(request.context, self.records.terms.problem)
                    self.turns.quietly(lambda books: holds.say_refused(books, *found[:2], names))
        terms = self.records.terms
        is_groups = (
            isinstance(found[0], GroupLimit)
            if found
            else any(map(terms.problem.is_by_candidate, terms.hard))
        )
        if isinstance(error, BudgetExhausted) and is_groups:
            call.result.append(GroupExhausted(str(error)))
        else:
            call.error = error

    def look(self, asked: Sequence[Request], may_lag: bool = False) -> Look:
        def read(books: Ledger) -> Look:
            view, problem = self.turns.outlook.view(books), books.terms.problem
            if not is_plain and (earlier := choices.answered(books, asked[0].id)):
                return Look(view, [], [], answer_of(earlier))
            leads = (sessions.lead_named(books, one.session) for one in asked)
            kept = [(lead.session["arm"], lead.is_control) if lead else None for lead in leads]
            if not problem.group_limits:
                return Look(view, [None] * len(asked), kept)
            names = (requests.every_group(one, problem) for one in asked)
            return Look(view, [outlook.of_groups(books, own) for own in names], kept)

        # The commit finds any change that matters, unless an arm is barred by what has been freed.
        terms = self.records.terms
        is_plain = (
            may_lag and self.records.is_shared and not (terms.hard or terms.problem.group_limits)
        )
        return self.turns.quietly(read, writes=False, may_lag=is_plain)

    def _choose_some(self, asked: Sequence[Request], may_lag: bool) -> list[Answer]:
        """Answers to at least the first."""
        out: set[str] = set()
        for attempt in itertools.count():
            view, own, pins, earlier = self.look(asked, may_lag and not attempt)
            if earlier:
                return [earlier]
            terms, log, player = view.terms, self.turns.log, self.teacher.ready_player(view)
            with player.lock:
                # A deployment, or other terms, may have come between.
                if player.model != terms.model or self.teacher.prepare(player, view) is not view:
                    continue
                has_moved = player.move_prices_if_due()
                most = 1 if attempt or view.resting or len(asked) == 1 else player.room()
                self.room = AT_ONCE if len(asked) == 1 else most
                each = zip(asked[:most], pins, strict=False)
                block = [_checked(one, pin, view, bool(log), out) for one, pin in each]
                encoded = [
                    player.encode_round(one.context, one.candidates, view, may_lag and not attempt)
                    for one in block
                ]
                is_each = any(own) or any(one.known or one.most or one.candidates for one in block)
                try:
                    drawn = self.draw(player, block, encoded, view, own, out, is_each)
                except NotFinite:
                    if attempt > REDRAWS or not self.teacher.can_recover:
                        raise
                    drawn = []
                except BudgetExhausted:
                    if len(block) > 1 or not _gives_way(block[0], out):
                        raise
                    continue
                kept = [
                    drawing.to_learn_from(player, *row)
                    for row in zip(block, encoded, drawn, strict=False)
                ]
            if not drawn:
                self.teacher.recover(player)
                continue
            drafts = [
                draft_of(one, draw, self.packed(one, rows), terms, log)
                for one, draw, rows in zip(block, drawn, kept, strict=True)
            ]
            is_stale = is_each if attempt < REDRAWS else None
            entries, passed = self.turns.quietly(functools.partial(enter, drafts, view, is_stale))
            self.note(entries, kept)
            if has_moved:
                with contextlib.suppress(StoreUnavailable):  # the choices are on the books
                    self.teacher.announce(player)
            if entries:
                return list(map(answer_of, entries))
            if passed in terms.hard and not _gives_way(block[0], out):
                out.add(drawn[0][0])
                if out.issuperset(block[0].offer or terms.problem.arms):
                    raise BudgetExhausted(
                        f"No allowed arm is sure to fit in what is left of '{passed}'."
                    )
        raise AssertionError

    def packed(self, request: Checked, rows: dict[str, np.ndarray]) -> dict[str, Any]:
        return {
            arm: self.records.packed(Context(request.values_for(arm), request.line, row))
            for arm, row in rows.items()
        }

    def note(self, entries: list[Entry], kept: list[dict[str, np.ndarray]]) -> None:
        for entry, by_arm in zip(entries, kept, strict=False):
            is_plain = not self.records.terms.problem.candidate_features
            arm = next(iter(by_arm)) if is_plain else answer_of(entry)[1]
            if arm in by_arm:  # an id that was answered meanwhile may have another arm
                self.teacher.note_encoding(entry.number, by_arm[arm])
        if self.turns.options.tensorboard:
            self.entered += [entry.number for entry in entries]

    def draw(
        self,
        player: Player,
        block: Sequence[Checked],
        encoded: Sequence[np.ndarray],
        view: View,
        own: Sequence[Own | None],
        out: set[str],
        is_each: bool,
    ) -> list[Drawn]:
        if is_each and len(block) > 1:
            rows = zip(block, encoded, own, strict=False)
            return [self.draw(player, [b], [e], view, [o], out, False)[0] for b, e, o in rows]
        asked = functools.partial(drawing.request_for, player, block, encoded, view, own[0])
        if view.resting and (resting := _resting(block[0], view, out)):
            with contextlib.suppress(BudgetExhausted):
                return drawing.draw(player, asked(out | resting), block, view.terms)
        return drawing.draw(player, asked(out), block, view.terms)

    def explain(self, request: Request) -> dict[str, dict[str, Any]]:
        """On a copy of the player, so that nothing changes. An exhausted budget is no error."""
        view, (own,), *_ = self.look([request])
        one, player = requests.checked(request, view.terms, False), self.teacher.ready_player(view)
        self.turns.deliver()
        with player.lock:
            trial = player.rehearsal()
            if self.teacher.prepare(trial, view) is not view:
                return self.explain(request)
            trial.move_prices_if_due()
            encoded = [trial.encode_round(request.context, one.candidates, view)]
            asked = functools.partial(drawing.request_for, trial, [one], encoded, view, own)
            resting = _resting(one, view, set())
            return explained(trial.game, asked, resting, one.arms(view.terms), view.terms)
