"""The calls of many callers, as a server has them: served together, and answered one by one."""

import functools
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.live import feedback
from cbwlc_torch.live.bandit import Bandit, Choice
from cbwlc_torch.live.choosing import AT_ONCE
from cbwlc_torch.live.requests import Request

Asked = tuple[str, Mapping[str, Any]]  # a method's name, and its arguments


def _together(made: list[Any], serve: Callable[[list[Any]], Sequence[Any]]) -> list[Any]:
    """`made` with each that is no error replaced by its outcome."""
    places = [place for place, one in enumerate(made) if not isinstance(one, Exception)]
    for first in range(0, len(places), AT_ONCE):
        try:
            outcomes = serve([made[place] for place in places[first : first + AT_ONCE]])
        except StoreUnavailable as error:
            outcomes = [error]
        for place, outcome in zip(places[first:], outcomes, strict=False):
            made[place] = outcome
        if isinstance(outcomes[-1], StoreUnavailable):  # the rest would each wait in vain
            for place in places[first + len(outcomes) :]:
                made[place] = outcomes[-1]
            break
    return made


def _attempted(make: Callable[..., Any], *given: Any, **named: Any) -> Any:
    try:
        return make(*given, **named)
    except Exception as error:
        return error


def _ranked(bandit: Bandit, pages: list[Any]) -> list[Any]:
    """It ends at the first that finds the store away."""
    found: list[Any] = []
    for page in pages:
        found.append(_attempted(bandit.rank, **page))
        if isinstance(found[-1], StoreUnavailable):
            break
    return found


def serve(bandit: Bandit, calls: Sequence[Asked]) -> list[Any]:
    """Each one's `Choice`, page, None or error. Reports go first, since they may free what is
    held."""
    worker = bandit._worker
    report = functools.partial(_attempted, feedback.action, is_shared=worker.records.is_shared)
    reports = [report(name, **own) for name, own in calls if name not in ("choose", "rank")]
    requests = [_attempted(bandit._request, **own) for name, own in calls if name == "choose"]
    _kept = _attempted(bandit._vectors, [r.context for r in requests if isinstance(r, Request)])
    reported = iter(_together(reports, lambda some: [c.error for c in worker.turns.each(some)]))
    chosen = iter(_together(requests, worker.chooser.choose_each))
    pages = [{"context": None, **own} for name, own in calls if name == "rank"]
    ranked = iter(_together(pages, functools.partial(_ranked, bandit)))
    chores: list[Callable[[], Any]] = [worker.teacher.after_feedback] if reports else []
    chores += [worker.turns.deliver, functools.partial(bandit._after_choices, worker)]
    for chore in chores:
        if isinstance(error := _attempted(chore), Exception):  # the calls are booked all the same
            logging.getLogger(__name__).error("Work after the calls has failed.", exc_info=error)
    outcomes = [next({"choose": chosen, "rank": ranked}.get(name, reported)) for name, _ in calls]
    return [Choice(*one) if isinstance(one, tuple) else one for one in outcomes]
