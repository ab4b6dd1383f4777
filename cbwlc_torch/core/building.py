"""Building objects from plain configuration with `_target_` keys, without Hydra."""

import functools
import inspect
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from cbwlc_torch.core.plain import plain
from cbwlc_torch.errors import CbwlcError, unknown

TARGET, ARGS, PARTIAL = "_target_", "_args_", "_partial_"
# Hydra's. The first has no effect here, since options always arrive as plain dicts and lists.
CONVERT, RECURSIVE = "_convert_", "_recursive_"
# Options that may be a bare dotted path.
IMPORTED_KEYS = ("network", "functions", "optimizer", "scheduler", "loss")


def locate(target: Any, key: str) -> Callable[..., Any]:
    """The class or function that `target` is, or names by its dotted path."""
    if callable(target):
        return target  # type: ignore[no-any-return]
    try:
        found = pkgutil.resolve_name(str(target))
    except (ImportError, AttributeError, ValueError) as error:
        raise CbwlcError(f"{key}._target_: cannot import {target!r}: {error}") from error
    if not callable(found):
        raise CbwlcError(f"{key}._target_: {target!r} is not a class or function.")
    return found  # type: ignore[no-any-return]


def keywords(function: Callable[..., Any]) -> list[str] | None:
    """The names that `function` takes, or None if it takes any."""
    parameters = inspect.signature(function).parameters.values()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return [parameter.name for parameter in parameters]


def check_keys(function: Callable[..., Any], options: Mapping[str, Any], key: str) -> None:
    """Refuse `options` that `function` does not take. `key` is their place in the config."""
    known = keywords(function)
    for name in options:
        if known is not None and name not in known:
            raise unknown("key", name, (k for k in known if k not in ("setup", "self")), key)


def prepare(spec: Mapping[str, Any], key: str, nested: bool = True) -> functools.partial[Any]:
    """The target with its options bound. Targets among the options are built if `nested`."""
    if TARGET not in spec:
        raise CbwlcError(f"{key} needs a {TARGET}: the dotted path of a class or function.")
    function = locate(spec[TARGET], key)
    options = {
        k: v for k, v in spec.items() if k not in (TARGET, ARGS, PARTIAL, CONVERT, RECURSIVE)
    }
    nested = nested and spec.get(RECURSIVE, True)
    check_keys(function, options, key)
    arguments = build(list(spec.get(ARGS, ())), key)
    return functools.partial(function, *arguments, **(build(options, key) if nested else options))


def build(value: Any, key: str) -> Any:
    """`value`, with each mapping that has a `_target_` built. `key` is its place in the config."""
    if isinstance(value, list):
        return [build(item, key) for item in value]
    if not isinstance(value, Mapping):
        return value
    if TARGET not in value:
        return {name: build(item, f"{key}.{name}") for name, item in value.items()}
    prepared = prepare(value, key)
    return prepared if value.get(PARTIAL) else prepared()


def named_targets(value: Any) -> Iterator[Any]:
    """Every name anywhere in `value` that building it could import."""
    if isinstance(value, Mapping):
        if TARGET in value:
            yield value[TARGET]
            if value.get("encoders"):  # an env would import those by their names
                yield value["encoders"]
        yield from (
            value[key] for key in IMPORTED_KEYS if not isinstance(value.get(key), Mapping | None)
        )
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from named_targets(item)


def to_plain(value: Any) -> Any:
    """`value` as a checkpoint can hold it: classes and functions become their dotted paths."""
    return plain(value, _by_name)


def _by_name(value: Any) -> Any:
    if isinstance(value, functools.partial) and not value.args:
        return to_plain({TARGET: value.func, PARTIAL: True, **value.keywords})
    if type(value).__module__ == "torch.nn.modules.loss":
        options = [name for name in keywords(type(value)) or () if hasattr(value, name)]
        return to_plain({TARGET: type(value)} | {name: getattr(value, name) for name in options})
    name = getattr(value, "__qualname__", "<")
    if "<" in name:
        raise CbwlcError(
            f"{value!r} cannot be saved by name. Use a class or function defined at the top of a "
            "module."
        )
    return f"{value.__module__}.{name}"
