"""The arguments of one `choose`, and their checks."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cbwlc_torch.core.limits import group_of
from cbwlc_torch.core.names import find_arm
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError, number, quoted, unknown
from cbwlc_torch.live import candidates
from cbwlc_torch.live.books import lines
from cbwlc_torch.live.books.records import Id
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.candidates import Candidates
from cbwlc_torch.tables.candidates import ID, PREFIX
from cbwlc_torch.tables.table import loose

Known = Mapping[str, Mapping[Any, float]]


class Request(NamedTuple):
    """The arguments of one `Bandit.choose`, before the context is encoded."""

    context: Mapping[Any, Any]
    allowed: Iterable[Any] | None = None
    id: Id | None = None
    known: Known | None = None
    control: Any = None
    candidates: Candidates | None = None
    most: Known | None = None
    session: str | None = None


class Checked(NamedTuple):
    """A `Request` under the bandit's terms."""

    context: Mapping[Any, Any]
    id: Id | None
    offer: list[str] | None
    known: Known | None
    groups: dict[str, str]  # the request's, by `per`
    line: str | None  # the start of its line in the log
    control: str | None = None  # only under a holdout
    candidates: Candidates | None = None  # one for each of the round's arms
    most: Known | None = None
    session: str | None = None
    kept_to: str | None = None  # the session's arm, when the books were last read
    candidates_groups: Mapping[str, Mapping[str, str]] = {}  # by `per`, and then by arm

    @property
    def has_its_own(self) -> bool:
        """Whether it brings amounts or arms, so that it cannot share a draw with others."""
        return bool(self.known or self.most or self.candidates)

    def names_under(self, per: str) -> list[str]:
        """Its own group, or each arm's."""
        by_arm = self.candidates_groups.get(per)
        return [self.groups[per]] if by_arm is None else list(by_arm.values())

    def groups_for(self, arm: str) -> dict[str, str]:
        """Those that are charged, if that `arm` is chosen."""
        return self.groups | {per: own[arm] for per, own in self.candidates_groups.items()}

    def arms(self, terms: Terms) -> Sequence[str]:
        return terms.problem.arms if self.candidates is None else list(self.candidates)

    def values_for(self, arm: str) -> Mapping[Any, Any]:
        """What is kept of its context, if that `arm` is chosen."""
        return (
            candidates.joined(self.context, arm, self.candidates)
            if self.candidates
            else self.context
        )


def checked_id(choice_id: Any, what: str = "choice id") -> Id:
    if isinstance(choice_id, bool) or not isinstance(choice_id, int | str | np.integer):
        hint = "give the `id` of a Choice" if what == "choice id" else "give a string or a number"
        raise CbwlcError(f"Unknown {what} {choice_id!r}: {hint}.")
    return str.__str__(choice_id) if isinstance(choice_id, str) else int(choice_id)


def offer_of(
    allowed: Iterable[Any] | None, problem: Problem, retired: Collection[str]
) -> list[str] | None:
    """The arms that may be chosen, or None for all."""
    if allowed is None and not retired:
        return None
    if not isinstance(allowed, Iterable | None):
        raise CbwlcError(f"`allowed` must be a list of arms, not {allowed!r}.")
    names = problem.arms if allowed is None else [allowed] if isinstance(allowed, str) else allowed
    found = (find_arm(name, problem.arms, "allowed") for name in names)
    if not (offer := [arm for arm in found if arm not in retired]):
        why = " Those in `allowed` were removed." * bool(retired and names)
        raise CbwlcError(f"No arm is allowed, so none can be chosen.{why}")
    return offer


def _by_arm(key: str, given: Any, problem: Problem, find: Callable[[Any, str], str]) -> Known:
    """The argument `key`, with the arms' own names. The null arm uses nothing."""
    if not isinstance(given, Mapping) or not all(isinstance(k, Mapping) for k in given.values()):
        raise CbwlcError(f"`{key}` must look like {{'usd': {{'small': 0.1, 'large': 2}}}}.")
    names, checked = [resource.name for resource in problem.resources if not resource.tail], {}
    for name, by_arm in given.items():
        if name not in names:
            raise unknown("resource", name, names, key)
        own = {} if problem.null_arm is None else {problem.null_arm: 0.0}
        for arm, use in by_arm.items():
            own[find(arm, key)] = number(
                f"{key}[{name!r}]", use, -1e30 if key == "known" else 0, 1e30
            )
        checked[names[names.index(name)]] = own
    return checked


def stated_use(
    request: Request, offer: Sequence[str], terms: Terms, find: Callable[[Any, str], str]
) -> tuple[Known | None, Known | None]:
    """Its `known` and its `most`."""
    problem = terms.problem
    known = _by_arm("known", request.known, problem, find) if request.known else {}
    most = _by_arm("most", request.most, problem, find) if request.most else {}
    if needed := [
        r.name for r in problem.resources if r.known and not r.tail and r.name not in known
    ]:
        raise CbwlcError(
            f"This model was trained with the use of {quoted(needed)} known. Give it in `known`."
        )
    for name, by_arm in known.items():
        if absent := [arm for arm in offer if arm not in by_arm]:
            raise CbwlcError(f"known[{name!r}] lacks {quoted(absent)}. Give 0 if none is used.")
    for name in terms.guarded:
        is_open_ended = terms.outcomes[name].high is None and name not in known
        if is_open_ended and (absent := [arm for arm in offer if arm not in most.get(name, ())]):
            raise CbwlcError(
                f"A hard cap needs the range of {name!r} in one round, for {quoted(absent)}. "
                f"Declare "
                f"it, as in ranges={{{name!r}: (0, 1)}}, or give this request's `most` or `known`."
            )
    return known or None, most or None


def group_names(context: Mapping[Any, Any], problem: Problem) -> dict[str, str]:
    """The request's own, by each limit's `per`."""
    names = {}
    for limit in (limit for limit in problem.group_limits if not problem.is_by_candidate(limit)):
        alike = (key for key in context if loose(str(key)) == loose(limit.per))
        if (key := limit.per if limit.per in context else next(alike, None)) is None:
            raise CbwlcError(f"The context lacks the key {limit.per!r}, which '{limit}' needs.")
        names[limit.per] = group_of(context[key])
    return names


def candidates_groups(offered: Candidates | None, problem: Problem) -> dict[str, dict[str, str]]:
    """By `per`, and then by arm. A candidate without that key has no group."""
    found = {}
    for limit in filter(problem.is_by_candidate, problem.group_limits):
        assert offered
        if (per := limit.per) == ID:
            found[per] = {arm: arm for arm in offered}
        elif per not in found:
            keys = {key for own in offered.values() for key in own}
            alike = (key for key in sorted(keys) if loose(key) == loose(per))
            if (key := per if per in keys else next(alike, None)) is None:
                raise CbwlcError(
                    f"No candidate has the key {per.removeprefix(PREFIX)!r}, which '{limit}' "
                    f"needs. "
                    "Give None for a candidate that belongs to no group."
                )
            found[per] = {arm: group_of(own.get(key)) for arm, own in offered.items()}
    return found


def every_group(request: Request, problem: Problem) -> dict[str, Collection[str]]:
    """The names of all that it may charge, by `per`."""
    offered = candidates.on_offer(request.candidates, None, problem)
    own = {per: [name] for per, name in group_names(request.context, problem).items()}
    by_arm = candidates_groups(offered, problem).items()
    return own | {per: list(set(names.values())) for per, names in by_arm}


def checked(request: Request, terms: Terms, is_logged: bool) -> Checked:
    problem, context = terms.problem, request.context
    given, allowed = request.candidates, request.allowed
    own = candidates.on_offer(given, allowed, problem)

    def find(arm: Any, key: str) -> str:
        if given and problem.takes_any_arms:
            return candidates.named(arm, given, key)
        return find_arm(arm, terms.places, key)

    if own is not None:
        candidates.refuse_own_keys(context)
    if own is not None and problem.takes_any_arms:
        offer: list[str] | None = list(own)
    else:
        allowed = [*given, *filter(None, [problem.null_arm])] if given and not allowed else allowed
        offer = offer_of(allowed, problem, terms.retired)
    listed = is_logged and own and candidates.for_the_log({arm: own[arm] for arm in offer or own})
    line = lines.line_start(context, terms.resources, listed or None) if is_logged else None
    known, most = stated_use(request, offer or problem.arms, terms, find)
    facts = known, group_names(context, problem), line
    control = None if request.control is None else find(request.control, "control")
    if control is not None and terms.holdout and control not in (offer or terms.places):
        raise CbwlcError(f"The control {control!r} is not among the allowed arms.")
    control = control if terms.holdout else None
    groups = candidates_groups(
        candidates.on_offer(given, None, problem) if allowed else own, problem
    )
    groups = {per: {arm: names[arm] for arm in own or ()} for per, names in groups.items()}
    one = Checked(context, request.id, offer, *facts, control, own, most, request.session)
    return one._replace(candidates_groups=groups) if groups else one
