"""Reading a task file, so that names stay the text that the user wrote."""

import re
from pathlib import Path
from typing import Any

import yaml

from cbwlc_torch.core.urls import SCHEMES, without_password
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.resources import BUNDLED
from cbwlc_torch.tables.reading import decoding

NAME_KEYS = (
    "arms",
    "arm",
    "null_arm",
    "label",
    "reward",
    "context",
    "path",
    "available",
    "propensity",
    "recode",
    "known",
    "id",
    "chosen",
    "candidates",
    "cluster",
    "weight",
    "time",
    "control",
    "report_by",
)
STR, NULL = "tag:yaml.org,2002:str", "tag:yaml.org,2002:null"
MAX_NODES = 1_000_000


class TaskLoader(yaml.SafeLoader):
    """Reads 1e5 as a number, as Hydra does, and dates as text."""


TaskLoader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?\d[\d_]*(\.\d*)?[eE][-+]?\d+$"),
    list("-+0123456789"),
)
TaskLoader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def _keep_names(root: yaml.Node, path: object, under: tuple[str, ...]) -> None:
    """YAML would read the arm `no` as False and `010` as 8. Keys and names are retagged as text."""
    stack: list[tuple[yaml.Node, tuple[str, ...]]] = [(root, under)]
    for _ in range(MAX_NODES):
        if not stack:
            return
        node, keys = stack.pop()
        if isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in node.value:
                if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                    problem = (
                        "is given twice" if isinstance(key, yaml.ScalarNode) else "is not a name"
                    )
                    raise CbwlcError(f"{path}, line {key.start_mark.line + 1}: this key {problem}.")
                seen.add(key.value)
                key.tag = key.tag if key.value == "<<" else STR
                stack.append((value, (*keys, key.value)[:5]))
        elif isinstance(node, yaml.SequenceNode):
            stack += [(item, keys) for item in node.value]
        elif keys[:2] == ("budget", "limits") and keys[3:] == ("per",) and node.tag != NULL:
            node.tag = STR
        elif keys[:1] == ("bandits",) and keys[2:] in (("arms",), ("null_arm",)):
            node.tag = node.tag if node.tag == NULL else STR
        elif keys[:1] == ("env",) and node.tag != NULL:
            is_name = len(keys) == 2 and keys[1] in NAME_KEYS
            if is_name or keys[1:2] == ("recode",) or (len(keys) == 3 and keys[1] == "resources"):
                node.tag = STR
    raise CbwlcError(f"{path} is too large for a task file, or refers to itself.")


def escaped(text: str) -> str:
    """Text that Hydra will not take for an interpolation."""
    return re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + "\\${", text)


def anchored(path: Any, folder: Path) -> Any:
    """A relative path made absolute, from `folder`."""
    if (
        not isinstance(path, str)
        or path.startswith((BUNDLED, "${", "~", *SCHEMES))
        or Path(path).is_absolute()
    ):
        return path
    return f"{escaped(str(folder.absolute()))}/{path}"


def _merged(base: Any, changes: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: _merged(base.get(key), value) for key, value in changes.items()}


def _with_parents(task: dict[str, Any], path: Path, heirs: tuple[Path, ...]) -> dict[str, Any]:
    """A plain name under `defaults` is a task file beside this one, which this one changes."""
    if not isinstance(task.get("defaults"), list):
        return task
    inherited: dict[str, Any] = {}
    choices: dict[Any, Any] = {}
    for entry in task["defaults"]:
        parent = path.parent / f"{str(entry).removesuffix('.yaml')}.yaml"
        entries = [entry] * (entry not in ("_self_", "config", "/config"))
        if isinstance(entry, str) and parent.is_file() and parent.resolve() != path.resolve():
            if parent.resolve() in heirs:
                raise CbwlcError(f"{path} and {parent} inherit from each other.")
            base = read_task(parent, (*heirs, path.resolve()))
            entries, inherited = base.pop("defaults", None) or [], _merged(inherited, base)
        for choice in entries:
            group = next(iter(choice), "") if isinstance(choice, dict) else choice
            choices[str(group).removeprefix("override ").lstrip("/")] = choice
    return _merged(inherited, task) | {"defaults": list(choices.values())}  # type: ignore[no-any-return]


def loaded(text: str, source: object, under: tuple[str, ...] = ()) -> Any:
    """The value that `text` gives the keys `under` in a task file, with names kept as text."""
    loader = TaskLoader(text.replace("\u00a0", " "))
    if root := loader.get_single_node():
        _keep_names(root, source, under)
    return loader.construct_document(root) if root else None


def read_yaml(path: Path) -> Any:
    try:
        return loaded("".join(decoding.lines_of(path, remedy="Save it as UTF-8.")), path)
    except (yaml.YAMLError, RecursionError) as error:
        detail = without_password(str(error)).replace('"<unicode string>"', path.name)
        raise CbwlcError(f"{path} is not valid YAML: {detail}") from error


def read_task(path: Path, heirs: tuple[Path, ...] = ()) -> dict[str, Any]:
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise CbwlcError(
            f"{path} is not a task file (.yaml). For a data file, start with `cbwlc init`."
        )
    if not isinstance(task := read_yaml(path), dict):
        raise CbwlcError(f"{path} is empty, or not a task file. `cbwlc init DATA` prints one.")
    if "warm_start" in task:
        task["warm_start"] = anchored(task["warm_start"], path.parent)
    env = task.get("env")
    if isinstance(env, dict):
        features = env.get("arm_features")
        for owner, key in (
            (env, "path"),
            (features, "path") if isinstance(features, dict) else (env, "arm_features"),
        ):
            if key in owner:
                owner[key] = anchored(owner[key], path.parent)
    task = _with_parents(task, path, heirs)
    if isinstance(env := task.get("env"), dict):
        defaults = task["defaults"] = task.get("defaults") or []
        if "path" in env and isinstance(defaults, list) and "env" not in str(defaults):
            kind = (
                "labels"
                if "label" in env
                else "logged"
                if "arm" in env and ("id" not in env or "propensity" in env)
                else "table"
            )
            defaults.append({"override /env": kind})
    return task
