"""From a resolved configuration, as a run's `config.yaml` holds it, to an env and a run."""

import hashlib
import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from cbwlc_torch import resources
from cbwlc_torch.core import building
from cbwlc_torch.core.database import is_store
from cbwlc_torch.core.limits import parse_limits
from cbwlc_torch.core.urls import is_url
from cbwlc_torch.envs import Env, LoggedEnv
from cbwlc_torch.envs.files import FileEnv
from cbwlc_torch.errors import CbwlcError, quoted, unknown
from cbwlc_torch.evaluation import Benchmarks
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.runs import checkpoints, warm_starts
from cbwlc_torch.runs.run import Run
from cbwlc_torch.tables.reading.parts import files_of
from cbwlc_torch.tables.reading.stored_log import stored_lines
from cbwlc_torch.tables.table import loose

GROUPS = ("env", "model", "primal", "dual", "budget", "preset", "models", "game")
KEYS = (
    *GROUPS,
    "seed",
    "horizon",
    "warm_start",
    "final_fit",
    "device",
    "threads",
    "checkpoint_seconds",
    "logger",
    "callbacks",
    "trainer",
    "settings",
)
GAME_KEYS = ("eta", "block", "regress_on")
SET_ELSEWHERE = {"limits": "budget.limits", "horizon": "horizon", "seed": "seed"}


def check_keys(config: Mapping[str, Any]) -> None:
    """Refuse a config with unknown or misplaced keys, or without a group that it needs."""
    for key in config.keys() - set(KEYS):
        raise unknown("config key", key, KEYS)
    for group in (*GROUPS, "logger", "callbacks", "trainer"):
        if group in GROUPS and group not in config:
            raise CbwlcError(f"The config needs `{group}`, so ~{group} cannot take it out.")
        if not isinstance(config.get(group, {}), Mapping):
            raise CbwlcError(
                f"`{group}: {config[group]}` is no group of keys. In a task file, choose an option "
                f"under defaults, as `- override /{group}: {config[group]}`."
            )
    for key in config["game"].keys() - set(GAME_KEYS):
        raise unknown("key", key, GAME_KEYS, "game")
    for key in config["env"].keys() & SET_ELSEWHERE.keys():
        raise CbwlcError(f"env.{key} is not a key: set {SET_ELSEWHERE[key]}.")


def split_delay(env: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """The env's own keys, and the run's delay. An env that takes a `delay` itself keeps it."""
    own = dict(env)
    if "delay" not in own or building.TARGET not in own:
        return own, 0
    takes = building.keywords(building.locate(own[building.TARGET], "env")) or ()
    return own, 0 if "delay" in takes else own.pop("delay")


def build_env(config: Mapping[str, Any], **changes: Any) -> Env:
    check_keys(config)
    shared = {
        "limits": config["budget"].get("limits"),
        "horizon": config["horizon"],
        "seed": config["seed"],
    }
    make = building.prepare(split_delay(config["env"])[0], "env", nested=False)
    if isinstance(source := make.keywords.get("path"), Mapping) and building.TARGET in source:
        changes = {"path": building.build(source, "env.path")} | changes
    name, takes = getattr(make.func, "__name__", "The env"), building.keywords(make.func)
    given = {key: value for key, value in shared.items() if takes is None or key in takes} | changes
    if shared["horizon"] is not None and "horizon" not in given:
        raise CbwlcError(f"{name} takes no `horizon`. Give it that argument, or leave it unset.")
    try:
        inspect.signature(make).bind(**given)
    except TypeError as error:
        raise CbwlcError(f"env: {name} cannot be built: {error}.") from None
    if not isinstance(env := make(**given), Env):
        raise CbwlcError(f"env._target_ must give an Env, not {type(env).__name__}.")
    for needed in ("problem", "length", "position"):
        if not hasattr(env, needed):
            remedy = "Call super().__init__(seed)" if needed == "position" else "Set it"
            raise CbwlcError(f"{name} has no `{needed}`. {remedy} in its __init__.")
    if shared["limits"] and "limits" not in given:
        problem, stated = env.problem, parse_limits(shared["limits"])
        kept = [limit for limit in problem.every_limit if limit.source not in shared["limits"]]
        env.problem = replace(problem, limits=(*kept, *stated), group_limits=())
    return env


def build_recipe(config: Mapping[str, Any]) -> Recipe:
    check_keys(config)
    budget = {key: value for key, value in config["budget"].items() if key != "limits"}
    if near := [key for key in budget if key.startswith("limit")]:
        raise unknown("key", near[0], ["limits"], "budget")
    parts = {group: config[group] for group in ("model", "models", "primal", "dual", "preset")}
    return Recipe(budget=budget, **parts, **config["game"])


def build_run(config: Mapping[str, Any], saved: checkpoints.Checkpoint | None = None) -> Run:
    """The run at its start, warmed if the config says so; or, from `saved`, ready to restore."""
    try:
        torch.zeros(1, device=config["device"])
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise CbwlcError(f"device={config['device']} cannot be used: {error}") from error
    recipe, warm_start = build_recipe(config), None if saved else config["warm_start"]
    # Only its tensors are used, so nothing that an earlier run names is imported.
    earlier = checkpoints.read(warm_start, trust=True) if isinstance(warm_start, str) else None
    source = saved or earlier
    takes_encoder = "encoder" in (
        building.keywords(building.locate(config["env"].get(building.TARGET), "env")) or ()
    )
    if source and takes_encoder:
        encoded = {loose(str(column)) for column in config["env"].get("encoders") or ()}
        if encoded != set(map(loose, source.encoder_names)):
            raise CbwlcError(
                f"{source.path} has encoders for {quoted(source.encoder_names) or 'no column'}. "
                "Set env.encoders as it did."
            )
    encoding = {"encoder": source.encoder()} if source and takes_encoder else {}
    known = Benchmarks(**saved.content["run"]["known"]) if saved else None
    env, delay = build_env(config, **encoding), split_delay(config["env"])[1]
    run = Run(env, recipe, config["seed"], config["device"], known, delay)
    if source and isinstance(run.env, FileEnv):
        frozen = {loose(column): own for column, own in run.env.frozen.items()}
        for column, name in source.encoder_names.items():
            frozen[loose(column)].check_against(name)
    if earlier:
        warm_starts.from_checkpoint(run.game, earlier)
    elif warm_start:
        if not isinstance(run.env, FileEnv) or not isinstance(warm_start, Mapping):
            raise CbwlcError(
                "warm_start takes a run; or, for an env on a file, a log or its task file."
            )
        log = building.prepare(
            split_delay({**warm_start, building.TARGET: LoggedEnv})[0], "warm_start", nested=False
        )
        warm_starts.from_log(
            run.game,
            log(
                encoder=run.env.encoder,
                encoders=run.env.frozen,
                seed=config["seed"],
                replayed=False,
            ),
        )
    return run


def _digest(source: str) -> str | None:
    """Of a file, of a store's log, or of the names and contents of a table's parts."""
    if is_url(source) | is_store(path := resources.resolve(source)):
        lines = hashlib.sha256()
        for line in stored_lines(source if is_url(source) else str(path)):
            lines.update(line.encode())
        return lines.hexdigest()
    digests = {}
    for part in files_of(path):
        with part.open("rb") as file:
            digests[part] = hashlib.file_digest(file, "sha256").hexdigest()
    if path in digests or not digests:
        return digests.get(path)
    listing = [(part.parts[-3:], digest) for part, digest in digests.items()]
    return hashlib.sha256(repr(listing).encode()).hexdigest()


def fingerprints(env: Mapping[str, Any]) -> dict[str, str | None]:
    """A hash of each data file that the env's config names; None for one that cannot be read."""
    features = env.get("arm_features")
    found: dict[str, str | None] = {}
    for path in (
        env.get("path"),
        features.get("path") if isinstance(features, Mapping) else features,
    ):
        if isinstance(path, str):
            try:
                found[path] = _digest(path)
            except (OSError, CbwlcError):
                found[path] = None
    for phase in env.get("phases") or ():
        found |= fingerprints(phase)
    return found
