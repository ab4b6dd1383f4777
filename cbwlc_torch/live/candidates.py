"""The arms that one request brings, with their features."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cbwlc_torch.core.names import arm_name, find_arm
from cbwlc_torch.core.problem import MAX_ARMS, Problem
from cbwlc_torch.errors import CbwlcError, quoted, unknown, warn
from cbwlc_torch.live import contexts
from cbwlc_torch.tables.candidates import ID, PREFIX, by_id
from cbwlc_torch.tables.encoding.encoder import Encoder

Candidates = Mapping[str, Mapping[str, Any]]  # by id: its features, with keys under `PREFIX`


def parsed(given: Any) -> Candidates | None:
    """`choose`'s argument. A candidate's features may have any form that a context may."""
    if given is None:
        return None
    found = by_id(list(given) if isinstance(given, Iterable) and not _is_whole(given) else given)
    if found is None or len(found) > MAX_ARMS:
        raise CbwlcError(
            f"`candidates` must be 1 to {MAX_ARMS:,} different ids with their features, as in "
            "{'ad-17': {'topic': 'cars'}, 'ad-90': {'topic': 'tea'}}."
        )
    rows = [contexts.one(own, None) for own in found.values()]
    keys = {key: f"{PREFIX}{key}" for key in set().union(*rows)}
    return {
        id_: {keys[key]: value for key, value in row.items()}
        for id_, row in zip(found, rows, strict=True)
    }


def _is_whole(given: Any) -> bool:
    return isinstance(given, Mapping | str | bytes)


def on_offer(given: Candidates | None, allowed: Any, problem: Problem) -> Candidates | None:
    """Those that are `allowed`, if the problem takes any arms; else one for each of its own."""
    if not problem.candidate_features:
        if given is not None:
            raise CbwlcError("This bandit has fixed arms. For `candidates`, make it Bandit(None).")
        return None
    if not problem.takes_any_arms:
        if given is None:
            warn("This model goes by each arm's features in the round. Give them in `candidates`.")
        by_arm = {find_arm(a, problem.arms, "candidates"): own for a, own in (given or {}).items()}
        return {arm: by_arm.get(arm, {}) for arm in problem.arms}
    if given is None:
        raise CbwlcError("This bandit has no arms of its own. Give this round's `candidates`.")
    if allowed is None:
        return given
    if not isinstance(allowed, Iterable):
        raise CbwlcError(f"`allowed` must be a list of candidates, not {allowed!r}.")
    kept = {named(id_, given, "allowed") for id_ in ([allowed] if _is_whole(allowed) else allowed)}
    if not kept:
        raise CbwlcError("No arm is allowed, so none can be chosen.")
    return {id_: own for id_, own in given.items() if id_ in kept}


def named(id_: Any, candidates: Candidates, key: str) -> str:
    """Ids are told apart exactly."""
    if (name := arm_name(id_)) not in candidates:
        raise unknown("candidate", name, candidates, key)
    return name


def refuse_own_keys(context: Mapping[Any, Any]) -> None:
    if taken := [key for key in map(str, context) if key.startswith(PREFIX)]:
        raise CbwlcError(f"Keys such as {quoted(taken)} are kept for `candidates`. Rename that.")


def joined(context: Mapping[Any, Any], id_: str, candidates: Candidates) -> dict[Any, Any]:
    """What is kept of a choice: its context, and the chosen candidate's id and features."""
    return {**context, **candidates[id_], ID: id_}


def parted(values: Mapping[str, Any]) -> tuple[dict[str, Any], Candidates]:
    """The reverse of `joined`."""
    own = {key: value for key, value in values.items() if str(key).startswith(PREFIX)}
    return {key: value for key, value in values.items() if key not in own}, {own.pop(ID): own}


def for_the_log(candidates: Candidates) -> list[dict[str, Any]]:
    return [
        {"id": id_, "features": {key.removeprefix(PREFIX): value for key, value in own.items()}}
        for id_, own in candidates.items()
    ]


def encoded_by(encoder: Encoder, id_: str, own: Mapping[str, Any]) -> np.ndarray:
    """By a run's fixed columns. A feature that is left out is missing."""
    row, own = np.zeros(encoder.width, np.float32), {**own, ID: id_}
    encoder.encode_row({n: own.get(n, own.get(PREFIX + n)) for n in encoder.names}, row)
    return row


def widened(pairs: np.ndarray, before: int, width: int) -> np.ndarray:
    """The last axis begins with a context and a candidate. Each goes from `before` to `width`.

    It shrinks where a snapshot is older than the encoding of a context whose words are erased.
    """
    context, candidate, rest = np.split(pairs, [before, 2 * before], -1)
    zeros = np.zeros((*pairs.shape[:-1], max(0, width - before)), pairs.dtype)
    return np.concatenate([context[..., :width], zeros, candidate[..., :width], zeros, rest], -1)
