"""The bandits that a service's file describes."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cbwlc_torch.core import building
from cbwlc_torch.core.urls import is_url
from cbwlc_torch.errors import CbwlcError, unknown
from cbwlc_torch.live.bandit import Bandit
from cbwlc_torch.reports.terminal import say
from cbwlc_torch.serving import changes

KEYS = ("store", "bandits")
PATHS = ("log", "tensorboard", "arm_features", "run")
NOT_FROM_A_FILE = ("store", "name", "clock", "on_alert")


def described(content: Mapping[str, Any], file: Path) -> dict[str, dict[str, Any]]:
    """Each bandit's arguments, by its name. Relative paths start at the `file`."""
    for key in content.keys() - set(KEYS):
        raise unknown("key", key, KEYS, str(file))
    if not (isinstance(bandits := content.get("bandits"), Mapping) and bandits):
        raise CbwlcError(f"{file} needs `bandits`, as in `bandits: {{router: {{arms: [a, b]}}}}`.")
    folder, store = file.absolute().parent, content.get("store") or file.with_suffix(".db").name
    store, found = store if is_url(store) else str(folder / Path(str(store)).expanduser()), {}
    for name, given in bandits.items():
        where = f"{file}, bandits.{name}"
        if not re.fullmatch(r"\w[\w.-]*", name) or not isinstance(given, Mapping):
            raise CbwlcError(
                f"{where}: a bandit needs a name that fits in a URL, and its arguments."
            )
        for key in given.keys() & set(NOT_FROM_A_FILE):
            raise CbwlcError(f"{where}: `{key}` cannot be set here.")
        own = {key: value for key, value in given.items() if key != "run"}
        building.check_keys(Bandit.load if "run" in given else Bandit, own, where)
        if not given.keys() & {"arms", "run"}:
            raise CbwlcError(f"{where}: give its `arms`, or a `run` to start from.")
        paths = {
            key: str(folder / Path(given[key]).expanduser())
            for key in PATHS
            if isinstance(given.get(key), str)
        }
        found[name] = {**given, **paths, "store": store, "name": name}
    return found


def opened(
    arguments: Mapping[str, Any], is_deploying: bool = False, applies: bool = True
) -> Bandit:
    """If it `applies` what has changed in the file, it prints that."""
    own = dict(arguments)
    try:
        if "run" in own:
            return Bandit.load(own.pop("run"), **own)
        bandit = changes.Described(**own)
        for change in changes.apply(bandit, own, is_deploying) if applies else ():
            say(f"{own['name']}, {change}")
        return bandit
    except CbwlcError as error:
        raise type(error)(f"bandits.{own['name']}: {error}") from error
