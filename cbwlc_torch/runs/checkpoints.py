"""The checkpoint format, which training runs and the live interface share. See docs/runs.md."""

import io
import pickle
import weakref
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from cbwlc_torch import budgets, duals, envs, oracles, primals
from cbwlc_torch.core import atomic, building
from cbwlc_torch.core.database import refuse_store
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs.files import FileEnv
from cbwlc_torch.envs.specimen import specimen_of
from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.migrations import games, pickled_scalars
from cbwlc_torch.runs.run import Run
from cbwlc_torch.tables.arm_columns import is_own_log
from cbwlc_torch.tables.encoders import sources
from cbwlc_torch.tables.encoders.columns import given_encoders, names_of
from cbwlc_torch.tables.encoding.columns import Number
from cbwlc_torch.tables.encoding.encoder import Encoder
from cbwlc_torch.tables.encoding.growing import GrowingEncoder

FORMAT = "cbwlc-torch"
VERSION = 6
FILE_NAME = "last.ckpt"
OWN_CLASSES = frozenset(
    f"{module}.{name}"
    for package in (oracles, primals, duals, budgets, envs)
    for name in package.__all__
    for module in (package.__name__, getattr(package, name).__module__)
)
TORCH_CLASSES = frozenset(
    f"{module}.{name}"
    for package, kind in (
        (torch.optim, torch.optim.Optimizer),
        (torch.optim.lr_scheduler, torch.optim.lr_scheduler.LRScheduler),
        (torch.nn, torch.nn.modules.loss._Loss),
    )
    for name, found in vars(package).items()
    if isinstance(found, type) and issubclass(found, kind)
    for module in (package.__name__, found.__module__)
)
ROLES = """
    recode available resources known id arm format reward propensity label arms null_arm
    missing_outcomes cluster weight ranges chosen candidates dose time context
""".split()  # noqa: SIM905
MARKS_KEPT = 500


def check_trusted(config: Any, source: Path, trust: bool) -> None:
    """Refuse to import what a file names, other than this package's classes, unless told to."""
    named = map(str, building.named_targets(config))
    foreign = [name for name in named if name not in OWN_CLASSES | TORCH_CLASSES]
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
        for name in names_of(given_encoders(env.get("encoders"), "env.encoders")).values():
            named += sources.imported_by(name)
        return named + [env_targets(phase) for phase in env.get("phases") or ()]

    groups = "model", "models", "primal", "dual", "budget", "logger", "callbacks", "trainer"
    parts = [config.get(group) for group in groups]
    if uri := (config.get("logger") or {}).get("tracking_uri"):  # it would be sent the figures
        parts.append({building.TARGET: uri})
    check_trusted([parts, env_targets(config.get("env"))], source, trust)


def content_of(game: Game, recipe: Recipe, seed: int) -> dict[str, Any]:
    """What every checkpoint holds: enough to rebuild the game."""
    return {
        "format": FORMAT,
        "format_version": VERSION,
        "problem": game.problem.to_plain(),
        "recipe": recipe.to_plain(),
        "seed": int(seed),
        "game": game.state_dict(),
    }


def content_of_data(env: FileEnv | None) -> dict[str, Any]:
    """What `decide` and `evaluate` must know of the data. A run's folder has its whole `config`."""
    roles = {key: getattr(env, key) for key in ROLES if hasattr(env, key)}
    marks = None if env is None else env.row_marks()
    return {
        "encoder": env.encoder.to_plain() if env and env.encoder else None,
        "encoders": names_of(env.frozen) if env else {},
        "arm_values": env and env.arm_values(),
        "is_own_log": env is not None and is_own_log(env.table),
        "specimen": env and specimen_of(env),
        "run": {
            "config": {"env": building.to_plain(roles)},
            "row_marks": None
            if marks is None
            else marks[:: max(1, len(marks) // MARKS_KEPT)].clone(),
        },
    }


_of_data: weakref.WeakKeyDictionary[Run, dict[str, Any]] = weakref.WeakKeyDictionary()


def content_of_run(run: Run) -> dict[str, Any]:
    if run not in _of_data:  # a run is saved every few seconds, and its data stay the same
        _of_data[run] = content_of_data(run.env if isinstance(run.env, FileEnv) else None)
    own = _of_data[run]["run"] | {"state": run.state_dict(), "known": asdict(run.known)}
    return content_of(run.game, run.recipe, run.seed) | _of_data[run] | {"run": own}


def write_content(path: Path, content: Mapping[str, Any]) -> None:
    refuse_store(path)
    # Through memory, since torch.save words a full disk as an internal error.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with atomic.replacing(path, is_private=True) as draft:
        draft.write_bytes(buffer.getbuffer())


@dataclass(frozen=True)
class Checkpoint:
    """The `content` that `read` found at `path`, and the means to rebuild its parts."""

    path: Path
    content: Mapping[str, Any]

    @property
    def recipe(self) -> Recipe:
        return Recipe(**self.content["recipe"])

    @property
    def encoder_names(self) -> dict[str, sources.Name]:
        """Of the users' encoders, by column."""
        return dict(self.content.get("encoders") or {})

    def encoder(self) -> Encoder | GrowingEncoder:
        """A simulator has none: a context is the numbers x0, x1, ..., and a candidate z0, ..."""
        plain = self.content.get("encoder")
        if plain is None:
            problem = self.content["problem"]
            own = [Number(f"z{j}") for j in range(problem.get("candidate_features", 0))]
            context = [Number(f"x{j}") for j in range(problem["features"])]
            return Encoder(context, Encoder(own) if own else None, by_position=bool(own))
        return (Encoder if "columns" in plain else GrowingEncoder).from_plain(plain)

    def game(self, recipe: Recipe | None = None) -> Game:
        """The stored game, built from `recipe` or else from the stored one."""
        if not self.content["problem"]["arms"]:
            raise CbwlcError(f"{self.path} is from a continuous env, and has no model to apply.")
        problem = Problem.from_plain(self.content["problem"])
        game = (recipe or self.recipe).build(problem, self.content["seed"], quiet=True)
        self.restore(game)
        return game

    def state_for(self, game: Game, prefixes: tuple[str, ...] = ("",)) -> dict[str, Any]:
        """The game's stored entries under `prefixes`, in today's format."""
        if self.content["format_version"] == 1:
            return games.game_state(self.content, game, prefixes)
        return {k: v for k, v in self.content["game"].items() if k.startswith(prefixes)}

    def restore(self, game: Game) -> None:
        """Load the stored state into `game`."""
        try:
            game.load_state_dict(self.state_for(game))
        except (RuntimeError, KeyError, ValueError) as error:
            raise CbwlcError(
                f"{self.path} does not fit the model that it names: {error}"
            ) from error


def read(path: str | Path, trust: bool = False) -> Checkpoint:
    """Open a checkpoint, or the one in a run's folder."""
    path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    refuse_store(path)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise CbwlcError(f"{path} cannot be read: {error.strerror}.") from error
    try:
        if zipfile.ZipFile(io.BytesIO(data)).testzip():  # torch.load does not check the sums
            raise zipfile.BadZipFile
        content = pickled_scalars.load(data)
    except pickle.UnpicklingError:
        raise CbwlcError(f"{path} is not a {FORMAT} checkpoint: it holds pickled code.") from None
    except Exception as error:  # damage surfaces as almost any type
        raise CbwlcError(f"{path} is cut short, damaged, or not a {FORMAT} checkpoint.") from error
    if isinstance(content, dict) and isinstance(own := content.get(FORMAT), dict):  # Lightning's
        if "recipe" not in own:
            raise CbwlcError(
                f"{path} has parts without a name, such as a lambda, "
                "so only the Trainer's ckpt_path can open it."
            )
        game = {key.removeprefix("game."): value for key, value in content["state_dict"].items()}
        content = own | {"game": game}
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
    games.upgrade_content(content)
    return Checkpoint(path, content)
