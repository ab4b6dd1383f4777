"""What to tell the user about a game as it is built: idle options, and an empty theorem."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from cbwlc_torch.budgets import Paced
from cbwlc_torch.duals import Gradient, Hedge
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.oracles import MLP
from cbwlc_torch.primals import SquareCB


def changed_options(group: str, part: Any, options: Mapping[str, Any]) -> set[str]:
    """The keys whose values are not the part's defaults; a config lists the defaults too."""
    defaults = {name: p.default for name, p in inspect.signature(part).parameters.items()}
    return {
        f"{group}.{name}"
        for name, value in options.items()
        if name in defaults
        and not (
            isinstance(value, list | tuple | str | int | float | None)
            and (tuple(value) if isinstance(value, list) else value) == defaults[name]
        )
    }


def _idle(game: Game, chosen: set[str]) -> Iterator[tuple[str, str]]:
    """Keys, separated by spaces, that can have no effect on this game, with the reason."""
    theory, primal = game.setup.theory, game.primal
    if not primal.setup.theory:
        yield "preset.margin preset.error_bound preset.delta", "without preset=paper"
    if not primal.uses_oracles:
        model = " ".join(key for key in chosen if key.partition(".")[0] == "model")
        yield (
            f"{model} models game.regress_on preset.error_bound",
            f"on {type(primal).__name__}, which uses no model",
        )
    elif "game.regress_on" in chosen:
        yield "models", "unless game.regress_on=outcomes"
    if "model.network" in chosen and any(isinstance(part, MLP) for part in game.modules()):
        yield "model.hidden", "beside model.network"
    if isinstance(primal, SquareCB) and primal.fixed_gamma is not None:
        yield "primal.greed primal.optimism primal.curiosity", "where gamma is fixed"
    if isinstance(game.dual, Hedge | Gradient) and game.dual.rate:
        yield "dual.step", "where the rate is fixed"
    if theory and isinstance(game.budget, Paced):
        yield "budget.safety", "under preset=paper" if primal.setup.theory else "under this preset"
        if game.budget.may_stop:
            yield "preset.margin", "under a hard stop"


def config_warnings(game: Game, chosen: set[str]) -> dict[str, str]:
    """Messages by topic, given the keys that the user has `chosen`."""
    found = {
        key: f"{key} has no effect {reason}."
        for keys, reason in _idle(game, chosen)
        for key in keys.split()
        if key in chosen
    }
    ids = [part.name for part in game.problem.inputs if part.ids]
    if ids and not any(isinstance(part, MLP) for part in game.modules()):
        found["ids"] = f"Only model=mlp learns from ids, so {ids[0]!r} is of no use to this one."
    theory, horizon = game.primal.setup.theory, game.problem.horizon
    if theory and (bound := theory.promise(game.budget.may_stop)) >= horizon:
        found["theorem"] = (
            f"At {horizon:,} rounds the theorem behind preset=paper promises nothing: its bound "
            f"on regret and on each limit's miss is {bound:,.0f}, and no run could do worse than "
            f"{horizon:,}. Limits may be missed widely. Leave the preset out for real use."
        )
    return found
