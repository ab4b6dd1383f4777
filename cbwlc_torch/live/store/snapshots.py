"""The learner's snapshots, in parts so small that writing one holds up no choice."""

import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from cbwlc_torch.core.database import Database
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.live.books.terms import new_token
from cbwlc_torch.live.store.schema import insert

# `MODEL` is enough to choose from. `LEARNER` also has all that another worker needs to take over.
# `PREVIOUS` is the learner as it was before the latest deployment.
MODEL, LEARNER, PREVIOUS = "model", "learner", "previous"
PART_BYTES = 2**16
PARTS_A_READ = 16
OF_ONE = "FROM cbwlc_snapshots WHERE bandit = ? AND token = ?"


def upload(
    write: Callable[[str, Sequence[Any]], object], bandit: str, state: bytes, position: int
) -> dict[str, Any]:
    """Returns what the head must say of it, for it to be found."""
    token, starts = new_token(), range(0, len(state), PART_BYTES)
    for part, start in enumerate(starts):
        write(insert("snapshots"), (bandit, token, part, state[start : start + PART_BYTES]))
    facts = {"token": token, "parts": len(starts), "crc32": zlib.crc32(state)}
    return facts | {"position": position, "time": time.time()}


def download(database: Database, bandit: str, snapshot: Mapping[str, Any]) -> bytes | None:
    """None if it has been deleted, since a newer one has come."""
    parts: list[bytes] = []
    for first in range(0, snapshot["parts"], PARTS_A_READ):
        query = f"SELECT bytes {OF_ONE} AND part >= ? AND part < ? ORDER BY part"
        found = database.read(query, (bandit, snapshot["token"], first, first + PARTS_A_READ))
        parts += [part for (part,) in found]
    if len(parts) != snapshot["parts"]:
        return None
    if (
        not all(isinstance(part, bytes) for part in parts)
        or zlib.crc32(state := b"".join(parts)) != snapshot["crc32"]
    ):
        raise CbwlcError(
            f"The store {database.name} is damaged: its model's snapshot is not whole."
        )
    return state


def stored(database: Database, bandit: str) -> dict[str, int]:
    """How many parts each token has."""
    query = "SELECT token, count(*) FROM cbwlc_snapshots WHERE bandit = ? GROUP BY token"
    return dict(database.read(query, [bandit]))


def delete(database: Database, bandit: str, token: str, parts: int) -> None:
    for first in reversed(range(0, parts, PARTS_A_READ // 4)):
        database.write(f"DELETE {OF_ONE} AND part >= ?", (bandit, token, first))
