"""A desk as a checkpoint, or as the bytes of one. Neither holds any pickled code."""

import io
from pathlib import Path
from typing import Any

import torch

from cbwlc_torch.compat import migrations, pickled_scalars
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.live.desk import Desk
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.rebuilding import Builder
from cbwlc_torch.live.waiting import Waiting
from cbwlc_torch.runs import checkpoints

MAX_WAITING = 20_000


def content_of(desk: Desk, with_recipe: bool = True) -> dict[str, Any]:
    """A live bandit's checkpoint content. Without `with_recipe`, it names the default parts."""
    recipe = desk.builder.recipe if with_recipe else Recipe()
    content = checkpoints.content_of(desk.player.game, recipe, desk.builder.seed)
    return content | {"encoder": desk.encoder and desk.encoder.to_plain(), "live": desk.to_plain()}


def desk_from(saved: checkpoints.Checkpoint, recipe: Recipe) -> Desk:
    """A live bandit's state from a checkpoint, which may be a training run's."""
    with torch.inference_mode(False):
        game = saved.game(recipe)
    live = saved.content.get("live")
    builder = Builder(recipe, saved.content["seed"], bool(live and live.get("calendar")))
    builder.warned_of = set(recipe.config_warnings(game))
    if not live:
        return Desk(builder, Player(game, Waiting(MAX_WAITING)), saved.encoder())
    desk = Desk(
        builder, Player.from_plain(game, live), saved.content["encoder"] and saved.encoder()
    )
    desk.take_up(live)
    return desk


def frozen(content: dict[str, Any]) -> bytes:
    """`content` as bytes, for a store or a pickle."""
    torch.save(content, buffer := io.BytesIO())
    return buffer.getvalue()


def thawed(state: bytes, recipe: Recipe) -> Desk:
    """With the caller's own `recipe`, so that nothing which the bytes name is imported."""
    try:
        content = pickled_scalars.load(state)
    except Exception as error:  # damage surfaces as almost any type
        raise CbwlcError("The store's snapshot is damaged.") from error
    if content["format_version"] > checkpoints.VERSION:
        raise CbwlcError("The store was written by a newer release. Upgrade cbwlc-torch.")
    migrations.upgrade_content(content)
    return desk_from(checkpoints.Checkpoint(Path("the store"), content), recipe)
