"""Choices that belong to one conversation. The first, its lead, keeps what they share.

That is the `arm` that they keep to, the `latest` of them, and each outcome's sum and count over
all. Each also names the one `earlier` than itself.
"""

from cbwlc_torch.live.books import trial
from cbwlc_torch.live.books.ledger import NOTHING, Ledger, Share
from cbwlc_torch.live.books.records import Entry


def _entry(books: Ledger, number: int | None) -> Entry | None:
    return None if number is None else next(iter(books.records.entries([number])), None)


def _standing(books: Ledger, number: int | None) -> Entry | None:
    """That choice, or the latest before it in its session that was not cancelled."""
    while (entry := _entry(books, number)) and not entry.is_round:
        number = entry.session.get("earlier")
    return entry


def lead_named(books: Ledger, session: str | None) -> Entry | None:
    """None also if all of its choices were cancelled."""
    if session is None:
        return None
    lead = _entry(books, books.records.lead(books.terms.hashed(session)))
    if lead and not lead.is_round and not _standing(books, lead.session.get("latest")):
        return None  # `leave` tells only its own lead, which may be an earlier one
    return lead if lead and lead.session["arm"] is not None else None


def lead_of(books: Ledger, entry: Entry) -> Entry | None:
    return entry if entry.lead == entry.number else _entry(books, entry.lead)


def join(books: Ledger, entry: Entry, session: str) -> None:
    """A later choice is on its lead's side of a holdout."""
    lead = lead_named(books, session)
    earlier = lead and lead.session.get("latest")
    if lead is None or not lead.is_round:  # one that was cancelled has begun nothing
        books.records.put_lead(books.terms.hashed(session), (lead := entry).number)
    entry.lead, entry.is_control = lead.number, lead.is_control and bool(books.terms.holdout)
    entry.session = {"earlier": earlier}
    lead.session = lead.session | {"arm": entry.candidate or entry.arm, "latest": entry.number}
    if lead is not entry:
        books.records.put_entry(lead)


def leave(books: Ledger, entry: Entry) -> None:
    """After a cancellation, a session has the arm of its latest choice that stands."""
    if not (lead := lead_of(books, entry)) or lead.session.get("latest") != entry.number:
        return
    latest = _standing(books, entry.session.get("earlier"))
    arm = latest and (latest.candidate or latest.drawn)
    lead.session = lead.session | {"arm": arm, "latest": latest and latest.number}
    books.records.put_entry(lead)


def lead_to_teach(books: Ledger, entry: Entry) -> Entry | None:
    """The arm was chosen for the first context, so a later choice's reward is learned there."""
    lead = lead_of(books, entry)
    if lead is None or lead is entry or lead.arm != entry.arm or lead.has_failed:
        return None
    has_its_own = lead.may_gain and not entry.session.get("is_scored")
    return lead if lead.can_teach and not has_its_own else None


def note_score(lead: Entry, entry: Entry, reward: float) -> None:
    """That later choice's reward, or a further part of it."""
    total, count = lead.session.get("scores", (0.0, 0))
    is_first = not entry.session.get("is_scored")
    lead.session = lead.session | {"scores": [total + reward, count + is_first]}
    entry.session = entry.session | {"is_scored": True}


def _as_one_round(sums: dict[str, list[float]]) -> Share:
    """Its reward is the mean of its choices', and its use their total."""
    if not sums.get(trial.ROUNDS, [0])[0]:
        return NOTHING
    used = {
        name: total / count if name == "reward" else total
        for name, (total, count) in sums.items()
        if count and name != trial.ROUNDS
    }
    return Share(1, used, {})


def post(books: Ledger, entry: Entry, before: Share, after: Share) -> None:
    """A change in one choice, for the gain. There a session is one round."""
    if entry.lead is None:
        trial.post(books, entry, before, after)
    elif (lead := lead_of(books, entry)) and 0 < lead.holdout < 1:
        old = lead.session.get("sums", {})
        new = dict(old)
        for sign, share in ((-1, before), (1, after)):
            for name, amount in (share.used | {trial.ROUNDS: share.rounds}).items():
                total, count = new.get(name, (0.0, 0))
                new[name] = [total + sign * amount, count + sign]
        lead.session = lead.session | {"sums": new}
        books.records.put_entry(lead)
        trial.post(books, lead, _as_one_round(old), _as_one_round(new))
