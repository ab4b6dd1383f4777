"""From requests to choices: a look at the books, draws outside any lock, and one commit."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.core.limits import GroupLimit, Limit
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.game.snapshot import NotFinite
from cbwlc_torch.live import drawing, foresight, outlook, requests
from cbwlc_torch.live.batches import Batches, Call
from cbwlc_torch.live.books import choices, holds, sessions, verdicts
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.records import Context, Entry, Id, Key
from cbwlc_torch.live.books.terms import scope_of
from cbwlc_torch.live.drafts import draft_of, enter
from cbwlc_torch.live.drawing import Block, Drawn
from cbwlc_torch.live.explaining import explained
from cbwlc_torch.live.outlook import Own, View
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.requests import Checked, Request
from cbwlc_torch.live.teaching import Teacher
from cbwlc_torch.oracles.base import SHARE_OF_PAST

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


class Pick(NamedTuple):
    """A request's draw, which is not yet on the books."""

    request: Checked
    drawn: Drawn
    draft: choices.Draft

    def played(self, view: View) -> foresight.Played:
        arm, _, use, _, _ = self.drawn
        if (control := self.draft.control) and control.coin < view.terms.holdout:
            arm, use = control.arm, control.predicted
        return foresight.played(self.request, arm, use, view)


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


def _draw(player: Player, block: Block) -> list[Drawn]:
    if block.view.resting and (resting := _resting(block.asked[0], block.view, block.out)):
        with contextlib.suppress(BudgetExhausted):
            return drawing.draw(player, block.without(resting))
    return drawing.draw(player, block)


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
        self.has_new_prices = False
        self.room = AT_ONCE  # requests to try at once; fewer while many draws go unentered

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
            if type(error) is CbwlcError:
                error.args = (
                    f"Row {len(found):,} (counting from 0), so no row is chosen: {error}",
                )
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
            asked = [one for _, one in rows[: 1 if is_alone else self.room]]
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
                most = 2 * (self.room if len(answers) == len(asked) else len(answers))
                self.room = min(most, AT_ONCE)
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
            asked = asked[:1] if attempt else asked
            look = self.look(asked, may_lag and not attempt)
            if look.earlier:
                return [look.earlier]
            draw = functools.partial(self._draw_each, asked, look, out, may_lag and not attempt)
            if not (picks := self.with_player(look.view, len(asked), attempt, draw)):
                continue
            is_each = any(look.own) or any(pick.request.has_its_own for pick in picks)
            drafts = [pick.draft for pick in picks]
            is_stale = is_each if attempt < REDRAWS else None
            action = functools.partial(enter, drafts, look.view, is_stale)
            entries, passed = self.turns.quietly(action)
            self.note(entries)
            if entries:
                return list(map(answer_of, entries))
            terms = look.view.terms
            first = picks[0].request
            if passed in terms.hard and not _gives_way(first, out):
                out.add(picks[0].drawn[0])
                if out.issuperset(first.offer or terms.problem.arms):
                    raise BudgetExhausted(
                        f"No allowed arm is sure to fit in what is left of '{passed}'."
                    )
        raise AssertionError

    def with_player(
        self, view: View, count: int, attempt: int, draw: Callable[[Player], list[Pick]]
    ) -> list[Pick]:
        """What `draw` gives for `count` requests, once the player has followed `view`.

        None, if it must look again.
        """
        player = self.teacher.ready_player(view, count)
        try:
            with player.lock:
                # A deployment, or other terms, may have come between.
                if (
                    player.model != view.terms.model
                    or self.teacher.prepare(player, view) is not view
                ):
                    return []
                self.has_new_prices |= player.move_prices_if_due()
                try:
                    return draw(player)
                finally:  # it went by draws that may never be entered
                    player.game.budget.go_by(view.balance)
        except NotFinite:
            if attempt > REDRAWS:
                raise
        self.teacher.recover(player)
        return []

    def _draw_each(
        self, asked: Sequence[Request], look: Look, out: set[str], adapts: bool, player: Player
    ) -> list[Pick]:
        """In blocks at one set of prices, each of which sees what those before it will hold."""
        view, is_logged, picks = look.view, bool(self.turns.log), list[Pick]()
        own = list(look.own)
        while True:
            is_single = view.resting or len(asked) == 1
            rows = slice(len(picks), len(picks) + (1 if is_single else player.room()))
            each = zip(asked[rows], look.sessions[rows], strict=True)
            block: list[Checked] = []
            try:
                block = [_checked(one, kept, view, is_logged, out) for one, kept in each]
                new = self.picks(player, block, view, own[rows], out, adapts)
            except CbwlcError as error:
                gives_way = isinstance(error, BudgetExhausted) and len(asked) == 1
                if picks or (gives_way and _gives_way(block[0], out)):
                    return picks
                raise
            picks += new
            # While the bandit is young, the rest are better drawn after more feedback.
            if is_single or len(picks) >= min(len(asked), SHARE_OF_PAST * look.view.choices):
                return picks
            played = [pick.played(view) for pick in new]
            for pick, (arm, held, _) in zip(new, played, strict=True) if any(own) else ():
                groups = pick.request.groups_for(arm)
                own = [its and foresight.own_after(its, view, held, groups) for its in own]
            view, player.foreseen = foresight.view_after(view, played), len(picks)
            player.go_by(view)
            self.has_new_prices |= player.move_prices_if_due()

    def picks(
        self,
        player: Player,
        block: Sequence[Checked],
        view: View,
        own: Sequence[Own | None],
        out: set[str],
        adapts: bool = True,
    ) -> list[Pick]:
        """A draw for each request, all from one `view`."""
        encoded = [player.encode_round(one.context, one.candidates, view, adapts) for one in block]
        if any(own) or any(one.has_its_own for one in block):
            rows = zip(block, encoded, own, strict=True)
            drawn = [
                _draw(player, Block([one], [row], view, its, out))[0] for one, row, its in rows
            ]
        else:
            drawn = _draw(player, Block(block, encoded, view, None, out))
        picks = []
        for one, row, draw in zip(block, encoded, drawn, strict=True):
            kept = drawing.to_learn_from(player, one, row, draw)
            packed = {
                arm: self.records.packed(Context(one.values_for(arm), one.line, own_row))
                for arm, own_row in kept.items()
            }
            draft = draft_of(one, draw, packed, view.terms, self.turns.log)
            picks.append(Pick(one, draw, draft))
        return picks

    def note(self, entries: list[Entry]) -> None:
        """After those are on the books, so nothing here may fail the call."""
        self.teacher.player.foreseen = 0
        if self.turns.options.tensorboard:
            self.entered += [entry.number for entry in entries]
        if self.has_new_prices:
            self.has_new_prices = False
            with contextlib.suppress(StoreUnavailable):
                self.teacher.announce(self.teacher.player)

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
            block = Block([one], encoded, view, own, set())
            resting = _resting(one, view, set())
            return explained(trial, block, resting)
