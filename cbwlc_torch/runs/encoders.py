"""Finding again the encoders that a checkpoint names."""

from typing import Any

from cbwlc_torch.errors import CbwlcError, unknown
from cbwlc_torch.runs.checkpoints import Checkpoint, check_trusted
from cbwlc_torch.tables.encoders import sources
from cbwlc_torch.tables.encoders.columns import Encoders, given_encoders
from cbwlc_torch.tables.encoders.frozen import Frozen
from cbwlc_torch.tables.table import loose


def encoders_of(saved: Checkpoint, given: Any, trust: bool) -> Encoders:
    """One that is `given` takes the place of the named one, which is then not imported."""
    named, found = saved.encoder_names, {}
    columns = {loose(column): column for column in named}
    for column, own in given_encoders(given).items():
        if loose(column) not in columns:
            raise unknown("encoded column", column, named, f"{saved.path}, encoders")
        column = columns[loose(column)]
        digest = {key: its for key, its in (named[column] or {}).items() if key == sources.WEIGHTS}
        found[column] = Frozen(column, own.given, (own.name or {}) | digest or None)
    for column, name in named.items():
        if column in found:
            continue
        if name is None or not sources.without_weights(name):
            raise CbwlcError(
                f"{saved.path} encodes {column!r} with something that has no name, such as a "
                f"lambda or a module. Give it again, as encoders={{{column!r}: ...}}."
            )
        check_trusted(sources.imported_by(name), saved.path, trust)
        found[column] = Frozen(column, name.get(sources.PRETRAINED) if trust else None, name)
    return found
