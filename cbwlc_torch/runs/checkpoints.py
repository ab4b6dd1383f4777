"""The checkpoint format, which training runs and the live interface share. See docs/runs.md."""

import io
import pickle
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from cbwlc_torch import budgets, duals, envs, oracles, primals
from cbwlc_torch.core import atomic, building
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.game.lagrange import Game
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.runs import migrations
from cbwlc_torch.tables.encoding.columns import Number
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.encoding.growing import GrowingEncoder

FORMAT = "cbwlc-torch"
VERSION = 2
FILE_NAME = "last.ckpt"
OWN_CLASSES = frozenset(
    f"{module}.{name}"
    for package in (oracles, primals, duals, budgets, envs)
    for name in package.__all__
    for module in (package.__name__, getattr(package, name).__module__)
)


def check_trusted(config: Any, source: Path, trust: bool) -> None:
    """Refuse to import what a file names, other than this package's classes, unless told to."""
    foreign = [name for name in map(str, building.named_targets(config)) if name not in OWN_CLASSES]
    if foreign and not trust:
        raise CbwlcError(
            f"{source} names code from outside this package: {quoted(foreign)}. Opening it would "
            "import and run that. If you trust the file, pass --trust, or trust=True from Python."
        )


def check_run_trusted(config: Mapping[str, Any], source: Path, trust: bool) -> None:
    """The same for a run's whole configuration, in which an env's other keys are users' text."""

    def env_targets(env: Any) -> list[Any]:
        if not isinstance(env, Mapping):
            return []
        named = [{key: env[key] for key in (building.TARGET, building.ARGS) if key in env}]
        return named + [env_targets(phase) for phase in env.get("phases") or ()]

    parts = [config.get(group) for group in ("model", "models", "primal", "dual", "budget")]
    check_trusted([parts, env_targets(config.get("env"))], source, trust)


def write(path: Path, game: Game, recipe: Recipe, seed: int, **more: Any) -> None:
    content = {
        "format": FORMAT,
        "format_version": VERSION,
        "problem": game.problem.to_plain(),
        "recipe": recipe.to_plain(),
        "seed": seed,
        "game": game.state_dict(),
    }
    # Through memory, since torch.save words a full disk as an internal error.
    buffer = io.BytesIO()
    torch.save(content | more, buffer)
    with atomic.replacing(path) as draft:
        draft.write_bytes(buffer.getbuffer())


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    content: Mapping[str, Any]

    @property
    def recipe(self) -> Recipe:
        return Recipe(**self.content["recipe"])

    def encoder(self) -> Encoder | GrowingEncoder:
        """A simulator has none: its contexts are the numbers x0, x1, ... as they stand."""
        plain = self.content.get("encoder")
        if plain is None:
            return Encoder([Number(f"x{j}") for j in range(self.content["problem"]["features"])])
        return (Encoder if "columns" in plain else GrowingEncoder).from_plain(plain)

    def game(self) -> Game:
        if not self.content["problem"]["arms"]:
            raise CbwlcError(f"{self.path} is from a continuous env, and has no model to apply.")
        problem = Problem.from_plain(self.content["problem"])
        game = self.recipe.build(problem, self.content["seed"], quiet=True)
        self.restore(game)
        return game

    def state_for(self, game: Game, prefixes: tuple[str, ...] = ("",)) -> dict[str, Any]:
        """The game's stored entries under `prefixes`, in today's format."""
        if self.content["format_version"] == 1:
            return migrations.game_state(self.content, game, prefixes)
        return {k: v for k, v in self.content["game"].items() if k.startswith(prefixes)}

    def restore(self, game: Game) -> None:
        try:
            game.load_state_dict(self.state_for(game))
        except (RuntimeError, KeyError, ValueError) as error:
            raise CbwlcError(
                f"{self.path} does not fit the model that it names: {error}"
            ) from error


def read(path: str | Path, trust: bool = False) -> Checkpoint:
    """Open a checkpoint, or the one in a run's folder."""
    path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    try:
        data = io.BytesIO(path.read_bytes())
    except OSError as error:
        raise CbwlcError(f"{path} cannot be read: {error.strerror}.") from error
    try:
        if zipfile.ZipFile(data).testzip():  # torch.load does not check the sums
            raise zipfile.BadZipFile
        data.seek(0)
        content = torch.load(data, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise CbwlcError(f"{path} is not a {FORMAT} checkpoint: it holds pickled code.") from None
    except Exception as error:  # damage surfaces as almost any type
        raise CbwlcError(f"{path} is cut short, damaged, or not a {FORMAT} checkpoint.") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise CbwlcError(f"{path} is a PyTorch file, but not a {FORMAT} checkpoint.")
    version = content.get("format_version")
    if not isinstance(version, int) or version > VERSION:
        raise CbwlcError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade {FORMAT}."
        )
    if lacking := {"problem", "recipe", "seed", "game"} - content.keys():
        raise CbwlcError(f"{path} is damaged: it lacks {quoted(sorted(lacking))}.")
    check_trusted(content["recipe"], path, trust)
    if version == 1:
        migrations.upgrade_content(content)
    return Checkpoint(path, content)
