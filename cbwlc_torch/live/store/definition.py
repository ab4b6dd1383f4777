"""What a worker's arguments must have in common with the bandit that a store holds."""

import inspect
import json
from collections.abc import Mapping
from typing import Any

from cbwlc_torch.core import building
from cbwlc_torch.core.limits import Limit
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.game.recipe import BUILT_IN, Preset
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.runs.checkpoints import OWN_CLASSES

PARTS = ("model", "models", "primal", "dual", "budget", "preset", "eta", "block", "regress_on")


def _without_defaults(part: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    defaults = {name: p.default for name, p in inspect.signature(part).parameters.items()}
    return {
        name: value
        for name, value in options.items()
        if (tuple(value) if isinstance(value, list) else value) != defaults.get(name, inspect)
    }


def _spelled_one_way(spec: Any, group: str) -> Any:
    """A built-in part by its name and the options that it changes. No other part is imported."""
    options = {"name": spec} if isinstance(spec, str) else dict(spec or {})
    names: dict[Any, str] = {kind: name for name, kind in BUILT_IN[group].items()}
    if (target := options.get(building.TARGET)) in OWN_CLASSES:
        part = building.locate(options.pop(building.TARGET), group)
        options["name"] = names.get(part, target)
    elif target:
        return options
    name = options.pop("name", next(iter(names.values())))
    known = BUILT_IN[group].get(name)
    return {"name": name} | (_without_defaults(known, options) if known else options)


def parts_of(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """From `Recipe.to_plain`, the same for every spelling."""
    preset = (
        recipe["preset"]
        if isinstance(recipe["preset"], Mapping)
        else {"name": recipe["preset"] or "none"}
    )
    preset = _without_defaults(Preset, preset)
    forgets = preset.get("name") == "drifting" or preset.keys() & {"memory", "switches"}
    specs = {**recipe, "dual": recipe["dual"] or ("fixed_share" if forgets else "hedge")}
    parts = {key: recipe[key] for key in PARTS} | {
        g: _spelled_one_way(specs[g], g) for g in BUILT_IN
    }
    models = {name: _spelled_one_way(spec, "model") for name, spec in recipe["models"].items()}
    return json.loads(json.dumps(parts | {"preset": preset, "models": models}))  # type: ignore[no-any-return]


def _limit_text(limit: Limit) -> str:
    return f"{limit.name} {limit.stated()[limit.stated_kind]!r}" + " hard" * limit.hard


def limit_name(text: str) -> str:
    """Of a limit among the facts, where its bound follows: a number, or one for each group."""
    text = text.removesuffix(" hard")
    return text.partition(" {")[0] if text.endswith("}") else text.rpartition(" ")[0]


def facts_of(terms: Terms) -> dict[str, Any]:
    problem, features = terms.problem, terms.problem.arm_features
    stated = [outcome for outcome in problem.outcomes if not outcome.tail]
    facts = {
        "arms": terms.arms,
        "limits": sorted(map(_limit_text, problem.every_limit)),
        "resources": sorted(terms.resources),
        "prices": {
            o.name: dict(zip(problem.arms, o.prices, strict=True)) for o in stated if o.prices
        },
        "ranges": {o.name: [o.low, o.high, *(o.highs or ())] for o in stated if not o.prices},
        "objective": dict(problem.objective),
        "null_arm": problem.null_arm,
        "arm_features": None if features is None else features.tolist(),
        "period": terms.period and [terms.period, terms.timezone],
        "timezone": terms.timezone,
        "horizon": None if terms.period else problem.horizon,
        "wait and default_reward": terms.wait and [terms.wait, terms.default_reward],
    }
    return json.loads(json.dumps(facts))  # type: ignore[no-any-return]


def compare(
    store: str, wanted: Mapping[str, Any], first: Mapping[str, Any], now: Mapping[str, Any]
) -> None:
    """A worker may still be started as the first was, though the bandit has been updated."""
    first = {"objective": {}, **first} if "arms" in first else first  # as before there was any
    differing = [
        key for key in wanted if key in first and wanted[key] not in (first[key], now[key])
    ]
    if differing:
        details = "; ".join(
            f"{key}: {now[key]!s:.300} there, {wanted[key]!s:.300} here" for key in differing
        )
        raise CbwlcError(
            f"The store {store} holds another bandit. It differs in {details}. Open it as it is, "
            "and then use update, add_arm or remove_arm; or give this one another `name`."
        )
