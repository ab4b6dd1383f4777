"""All that a table's rounds show: each one's context, and then each of its candidates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.candidates import ID, OFFERS_AN_ID
from cbwlc_torch.tables.encoding.encoder import Contexts, Encoder
from cbwlc_torch.tables.guessing.lookalikes import warn_of_guessed
from cbwlc_torch.tables.long import Long
from cbwlc_torch.tables.table import Table


class WithCandidates(Contexts):
    """`places` [N, K] says where each round's candidates stand in `candidates`; -1 is none."""

    def __init__(self, contexts: Contexts, candidates: Contexts, places: np.ndarray) -> None:
        self.contexts, self.candidates, self.places = contexts, candidates, places
        self.rows, self.width = contexts.rows, contexts.width + places.shape[1] * candidates.width

    def __getitem__(self, rows: Tensor) -> Tensor:
        places = torch.from_numpy(self.places[rows.numpy()]).view(-1)
        own = self.candidates[places.clamp(min=0)] * (places >= 0)[:, None]
        return torch.cat(
            [self.contexts[rows], own.view(len(rows), self.width - self.contexts.width)], 1
        )

    @classmethod
    def of(cls, contexts: Contexts, encoder: Encoder, long: Long, arms: int) -> "WithCandidates":
        """`arms` may count a null arm, which has no features."""
        places = np.pad(long.rows, ((0, 0), (0, arms - len(long.arms))), constant_values=-1)
        return cls(contexts, encoder.encode(_with_ids(long)), places)

    @classmethod
    def by_name(cls, contexts: Contexts, encoder: Encoder, arms: Sequence[str]) -> "WithCandidates":
        """Where nothing but the arms' names is known of them."""
        rows = np.zeros((len(arms), encoder.width), np.float32)
        for row, arm in zip(rows, arms, strict=True):
            encoder.encode_row(dict.fromkeys(encoder.names) | {ID: arm}, row)
        places = np.broadcast_to(np.arange(len(arms)), (len(contexts), len(arms)))
        return cls(contexts, Contexts(len(arms), [rows], [encoder.width]), places)


def _with_ids(long: Long) -> Table:
    frame = long.table.frame.with_columns(long.names.alias(ID))
    return replace(long.table, frame=frame, types=long.table.types | {ID: "category"})


def fit_candidates(long: Long, names: Sequence[str], types: Mapping[Any, Any] | None) -> Encoder:
    """The id is a feature too, unless ids seldom come again."""
    recurs = long.table.rows >= OFFERS_AN_ID * long.names.n_unique()
    uses_id = recurs or not (names and long.by_position)
    encoder = Encoder.fit(table := _with_ids(long), [*names, *[ID] * uses_id], types)[0]
    warn_of_guessed(table, names, types)
    if encoder.inputs:
        raise CbwlcError(
            f"{encoder.inputs[0].name!r} differs between candidates, and so cannot have the type "
            "raw or id. Use embedding or category."
        )
    return encoder
