"""KEY=VALUE arguments for the commands that take only a few keys, and do not need Hydra."""

import re
from collections.abc import Sequence
from typing import Any

import yaml

from cbwlc_torch.cli.task import loaded
from cbwlc_torch.errors import CbwlcError, unknown

# `deploy` changes one group's bound, and keeps the others.
ONE_GROUP = re.compile(r"(limits)\.(.+?)\.((?:mean_|p[\d.]+_)?at_(?:most|least))\.(.+)")

# Hydra reads {acme:9} as a key and a value, and YAML as one key.
TIGHT_KEY = re.compile(r"""[{,]\s*[^\s,:{}\[\]"']+:(?=\S)""")


def parse(overrides: Sequence[str], prefixes: Sequence[str]) -> dict[str, dict[str, Any]]:
    """For each of `prefixes`, the nested mapping that the overrides set below it."""
    found: dict[str, dict[str, Any]] = {prefix: {} for prefix in prefixes}
    for override in overrides:
        key, equals, text = override.lstrip("+").partition("=")
        prefix = next((p for p in prefixes if f"{key}.".startswith(f"{p}.")), None)
        if prefix is None or not equals:
            raise unknown("option", override, [f"{prefix}.KEY=VALUE" for prefix in prefixes])
        try:
            value = loaded(
                TIGHT_KEY.sub(r"\g<0> ", text) if text[:1] in "{[" else text,
                key,
                tuple(key.split(".")),
            )
        except yaml.YAMLError:
            value = text
        # A resource's name may hold dots, so only the last one divides.
        *owners, last = [prefix, *filter(None, key[len(prefix) + 1 :].rsplit(".", 1))]
        if group := ONE_GROUP.fullmatch(key):
            *owners, last = group.groups()
        place: Any = found
        for owner in owners:
            place = place.setdefault(owner, {}) if isinstance(place, dict) else None
        if not isinstance(place, dict) or (not owners and not isinstance(value, dict)):
            raise CbwlcError(f"{override}: {key} must be a mapping of keys.")
        place[last] = value
    return found
