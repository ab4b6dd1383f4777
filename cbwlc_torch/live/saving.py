"""A player, with or without its books, as a checkpoint's content. None holds any pickled code."""

import io
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.game.rounds import Report
from cbwlc_torch.live.books import rows
from cbwlc_torch.live.books.ledger import Ledger
from cbwlc_torch.live.books.memory import Memory
from cbwlc_torch.live.books.records import Span
from cbwlc_torch.live.migrations import live_books
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.rebuilding import Builder
from cbwlc_torch.migrations import games, pickled_scalars
from cbwlc_torch.oracles import MLP
from cbwlc_torch.runs import checkpoints
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.encoding.growing import GrowingEncoder

SPECIMEN_ROWS = 1000


def content_of(
    player: Player, with_recipe: bool = True, only_to_choose: bool = False
) -> dict[str, Any]:
    """Without `with_recipe` it names the default parts, as parts that have no name need.

    If it is `only_to_choose` from, what only training needs is left out.
    """
    builder, game, encoder = player.builder, player.game, player.encoder
    content = checkpoints.content_of(
        game, builder.whole_recipe if with_recipe else Recipe(), builder.seed
    )
    for name, model in game.named_modules() if only_to_choose else ():
        if isinstance(model, MLP) and (
            replay := content["game"].get(f"{name}.replay._extra_state")
        ):
            replay["rows"] = replay["rows"][len(replay["rows"]) - model.rows_to_predict :].clone()
    backlog = () if only_to_choose else game.learner.backlog
    return content | {
        "encoder": encoder.to_plain(not only_to_choose)
        if isinstance(encoder, GrowingEncoder)
        else encoder and encoder.to_plain(),
        "encoders": player.encoder_names,
        "live": {
            "terms": player.token,
            "spans": list(map(tuple, player.spans)),
            "position": player.position,
            "model": player.model,
            "trained_at": player.trained_at,
            "apart": builder.apart,
            "left_out": player.left_out,
            "due": player.due,
            "latest": player.latest,
            "specimen": None if only_to_choose else player.specimen,
            "plays": game.learner.plays,
            "lessons": [
                (context, arm, outcomes, r.new)
                for r in backlog
                for context, arm, outcomes in zip(
                    r.context, r.arm.tolist(), r.outcomes.tolist(), strict=True
                )
            ],
        },
    }


def player_from(
    saved: checkpoints.Checkpoint,
    recipe: Recipe | None = None,
    inspect: Callable[[Game], None] | None = None,
) -> Player:
    """From a bandit's or a training run's checkpoint, with `recipe` or else the stored one.

    `inspect` sees the game first, while it still has whatever books it kept itself.
    """
    live: Mapping[str, Any] = saved.content.get("live") or {}
    recipe, apart = recipe or saved.recipe, live.get("apart", ())
    models = {name: spec for name, spec in recipe.models.items() if name not in apart}
    builder = Builder(replace(recipe, models=models), saved.content["seed"], apart)
    with torch.inference_mode(False):
        game = saved.game(builder.whole_recipe)
    if inspect:
        inspect(game)
    encoder = None if live and not saved.content["encoder"] else saved.encoder()
    player = Player(
        builder, game, encoder.without_words() if isinstance(encoder, Encoder) else encoder
    )
    player.encoder_names = saved.encoder_names
    player.token, player.position = live.get("terms"), live.get("position", 0)
    player.model, player.trained_at = live.get("model", ""), live.get("trained_at", time.time())
    player.left_out = live.get("left_out", [] if player.model else None)
    player.spans = [Span(*span) for span in live.get("spans", ())]
    player.due, player.latest = live.get("due", 0), live.get("latest")
    specimen = saved.content.get("specimen")
    if specimen and game.problem.candidate_features and specimen["available"] is not None:
        specimen = None  # its empty places would pass for candidates
    player.specimen = (
        specimen["context"][:SPECIMEN_ROWS].clone() if specimen else live.get("specimen")
    )
    backlog = [
        Report(context[None], torch.tensor([arm]), torch.from_numpy(np.array([outcomes])), new=new)
        for context, arm, outcomes, new in live.get("lessons", ())
    ]
    game.learner.take_over(backlog, live.get("plays", []))
    return player


def as_tensor(data: bytes) -> torch.Tensor:
    return torch.from_numpy(np.frombuffer(data, np.uint8).copy())


def previous_in(saved: checkpoints.Checkpoint) -> bytes | None:
    """The model to which a saved bandit can roll back."""
    previous = (saved.content.get("live") or {}).get("previous")
    return None if previous is None else previous.numpy().tobytes()


def with_books(content: dict[str, Any], dump: rows.Dump) -> dict[str, Any]:
    """The rows go as JSON, which loads many times as fast as they would one by one."""
    encodings = b"".join(row[-1] or b"" for row in dump.contexts)
    contexts: list[rows.Row] = [(*row[:-1], len(row[-1] or b"")) for row in dump.contexts]
    content["live"]["books"] = rows.dumps(dump._replace(contexts=contexts)._asdict())
    content["live"]["encodings"] = as_tensor(encodings)
    return content


def _dump_in(live: Mapping[str, Any]) -> rows.Dump:
    dump, encodings = rows.Dump(**rows.loads(live["books"])), io.BytesIO(live["encodings"].numpy())
    return dump._replace(
        contexts=[(*row[:-1], encodings.read(row[-1]) or None) for row in dump.contexts]
    )


def opened(
    saved: checkpoints.Checkpoint, recipe: Recipe | None, clock: float
) -> tuple[Memory, Player]:
    """The books and the player of any checkpoint."""
    if "books" in (live := saved.content.get("live") or {}):
        return rows.memory_from(_dump_in(live)), player_from(saved, recipe)
    found: list[Memory] = []
    player = player_from(
        saved, recipe, lambda game: found.append(live_books.books_of(game, saved.content, clock))
    )
    player.token = found[0].terms.token
    player.spans = list(map(Ledger(found[0], clock).span, found[0].terms.paced))
    return found[0], player


def frozen(content: Mapping[str, Any]) -> bytes:
    """`content` as bytes, for a store or a pickle."""
    torch.save(content, buffer := io.BytesIO())
    return buffer.getvalue()


def thawed(state: bytes, may_be_old: bool = True) -> checkpoints.Checkpoint:
    try:
        if may_be_old:
            content = pickled_scalars.load(state)
        else:
            content = torch.load(io.BytesIO(state), map_location="cpu", weights_only=True)
        version = content["format_version"]
    except Exception as error:  # damage surfaces as almost any type
        raise CbwlcError("The store's snapshot is damaged.") from error
    if version > checkpoints.VERSION:
        raise CbwlcError("The store was written by a newer release. Upgrade cbwlc-torch.")
    games.upgrade_content(content)
    return checkpoints.Checkpoint(Path("the store"), content)
