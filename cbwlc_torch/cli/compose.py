"""From a task file and overrides to a plain configuration, through Hydra."""

import contextlib
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import GrammarParseError, InterpolationResolutionError, OmegaConfBaseException

from cbwlc_torch.cli import completion
from cbwlc_torch.cli.task import read_task
from cbwlc_torch.core.urls import hide_password, is_url
from cbwlc_torch.errors import CbwlcError, unknown
from cbwlc_torch.resources import BUNDLED, shipped

GROUPS = ("env", "model", "primal", "dual", "budget", "preset")
PATH_KEYS = ("hydra.run.dir", "hydra.sweep.dir", "env.path", "env.arm_features", "warm_start")
AUTOMATIC_DUALS = {
    "hedge": "cbwlc_torch.duals.Hedge",
    "fixed_share": "cbwlc_torch.duals.FixedShare",
}
TASK_OVERRIDE = "+task=file"
FLAGS_WITH_VALUES = (
    "--cfg",
    "-c",
    "--package",
    "-p",
    "--config-dir",
    "-cd",
    "--info",
    "-i",
    *completion.FLAGS,
)
NAME_FLAGS, FOLDER_FLAGS = ("--config-name", "-cn"), ("--config-dir", "-cd", "--config-path", "-cp")
TWIN_KINDS = {"at_most": "mean_at_most", "at_least": "mean_at_least"}
TWIN_KINDS |= {mean: total for total, mean in TWIN_KINDS.items()}
REMOVABLE = {"seed": 0, "horizon": None, "warm_start": None, "device": "cpu", "threads": 1}
REMOVABLE |= {"checkpoint_seconds": 3, "models": {}, "game": {}, "preset": {}}  # type: ignore[dict-item]

OmegaConf.register_new_resolver("cbwlc.gpus", lambda d: 1 if "cuda" in d else None, replace=True)


def _with_named_config(arguments: Sequence[str]) -> list[str]:
    """`--config-name NAME` stands for the task file of that name in the folder given."""
    flags, split = NAME_FLAGS + FOLDER_FLAGS, []
    for argument in arguments:
        split += argument.split("=", 1) if argument.partition("=")[0] in flags else [argument]
    split = ["--config-dir" if argument in FOLDER_FLAGS else argument for argument in split]
    values = dict(itertools.pairwise(split))
    for flag in (flag for flag in NAME_FLAGS if flag in values):
        name, at = values[flag].removesuffix(".yaml"), split.index(flag)
        path = Path(values.get("--config-dir", "."), f"{name}.yaml")
        split[at : at + 2] = [] if name == "config" and not path.exists() else [str(path)]
    return split


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([override])
    except OverrideParseException:
        return False
    return True


def _friendly(override: str, is_sweep: bool) -> str:
    """Quote what Hydra's grammar would trip on, and let any key be set without a plus sign.

    Keys are checked later, against what the parts really take, which also catches `+typo=1`.
    """
    key, equals, value = override.partition("=")
    if not equals or override.startswith("~"):
        return override
    is_path = key in PATH_KEYS and not (
        is_sweep and "," in value and not key.startswith("hydra") and not Path(value).exists()
    )
    if value and value != "null" and value[0] not in "'\"[{" and (is_path or not _parses(override)):
        value = "'" + value.replace("'", "\\'") + "'"
    if key == "experiment":  # a group that has no default, so that users may add theirs with a plus
        return f"+{key}={value}"
    is_plain_key = (
        key[:1] != "+" and not key.startswith("hydra") and key not in (*GROUPS, "sweep", "logger")
    )
    return f"{'++' * is_plain_key}{key}={value}"


def hydra_arguments(arguments: Sequence[str], is_sweep: bool = False) -> list[str]:
    """The command's arguments as Hydra takes them, with the task file registered."""
    overrides, flags, tasks, arguments = [], [], [], _with_named_config(arguments)
    for before, argument in zip(["", *arguments], arguments, strict=False):
        if argument.startswith("-") or before in FLAGS_WITH_VALUES:
            flags.append(argument)
        elif ("=" not in argument and argument[:1] != "~") or os.path.isfile(argument):
            tasks.append(Path(argument))
        else:
            overrides.append(_friendly(argument, is_sweep))
    if len(tasks) > 1:
        raise CbwlcError(
            f"Give one task file, and overrides as KEY=VALUE, not {tasks[0]} and {tasks[1]}."
        )
    for path in tasks:
        ConfigStore.instance().store("file", read_task(path), group="task", package="_global_")
        overrides.insert(0, TASK_OVERRIDE)
    return overrides + flags


@contextlib.contextmanager
def worded_errors() -> Iterator[None]:
    """Hydra's and OmegaConf's errors as ours."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if group.startswith("hydra/"):
            raise CbwlcError(
                f"{group}={name} is not installed. It comes with the `sweep` extra."
            ) from error
        raise unknown(group or "config", name, error.options or ()) from error
    except (GrammarParseError, InterpolationResolutionError) as error:
        detail = str(error).splitlines()[0]
        raise CbwlcError(f"{error.full_key}: {detail}. For a literal ${{, write \\${{.") from error
    except (HydraException, OmegaConfBaseException) as error:
        detail = str(error).split("\nSee https")[0] or str(error.__cause__)
        raise CbwlcError(f"The configuration cannot be composed: {detail}") from error


def _warm_start(config: dict[str, Any]) -> Any:
    """A run stays a path. A log, or its task file, becomes the keys of a logged env."""
    path = config.get("warm_start")
    if not isinstance(path, str) or os.path.isdir(path) or path.endswith(".ckpt"):
        return path
    if path.lower().endswith((".yaml", ".yml")):
        env = OmegaConf.create(read_task(Path(path))).get("env")
        return OmegaConf.to_container(env, resolve=True) if env else None
    if "propensity" not in config["env"]:
        raise CbwlcError(f"warm_start: {path} is not a run. For a log, give its task file.")
    return {key: value for key, value in config["env"].items() if key != "_target_"} | {
        "path": path
    }


def automatic_dual(config: Mapping[str, Any]) -> str:
    """What `dual=auto` stands for."""
    preset = config["preset"] if isinstance(config.get("preset"), dict) else {}
    changes = preset.get("name") == "drifting" or preset.get("switches") or preset.get("memory")
    return "fixed_share" if changes else "hedge"


def resolved(config: DictConfig, overrides: Sequence[str], folder: str = ".") -> dict[str, Any]:
    """Relative paths start from `folder`. A key that `~key` took out gets its default back."""
    plain: Any = OmegaConf.to_container(config, resolve=True)
    plain |= {key: value for key, value in REMOVABLE.items() if key not in plain}
    for owner, key in (
        (plain.get("env"), "path"),
        (plain.get("env"), "arm_features"),
        (plain, "warm_start"),
    ):
        path = owner.get(key) if isinstance(owner, dict) else None
        if is_url(path):
            owner[key] = hide_password(str(path))
        elif isinstance(path, str) and not path.startswith(BUNDLED):
            owner[key] = os.path.abspath(os.path.join(folder, os.path.expanduser(path)))
    plain["warm_start"] = _warm_start(plain)
    if isinstance(plain.get("dual"), dict) and not {"_target_", "name"} & plain["dual"].keys():
        plain["dual"] = {"_target_": AUTOMATIC_DUALS[automatic_dual(plain)], **plain["dual"]}
    # A bound on the command line replaces the file's bound on that side, total or mean.
    given = {override.lstrip("+").partition("=")[0] for override in overrides}
    limits = plain["budget"].get("limits") if isinstance(plain.get("budget"), dict) else None
    for name, bounds in limits.items() if isinstance(limits, dict) else ():
        for kind, twin in TWIN_KINDS.items():
            if (
                isinstance(bounds, dict)
                and f"budget.limits.{name}.{kind}" in given
                and f"budget.limits.{name}.{twin}" not in given
            ):
                bounds.pop(twin, None)
    return dict(plain)


def compose(arguments: Sequence[str]) -> dict[str, Any]:
    """The configuration that `cbwlc train` would run for these arguments."""
    with worded_errors(), hydra.initialize_config_dir(str(shipped("conf")), version_base="1.3"):
        overrides = hydra_arguments(arguments)
        return resolved(hydra.compose("config", overrides), overrides)
