"""The forms in which an encoder is given, and the name by which a checkpoint finds it again."""

import contextlib
import functools
import hashlib
import importlib
import inspect
import os
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import CodeType
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from cbwlc_torch.core import building
from cbwlc_torch.errors import CbwlcError

PRETRAINED, FUNCTION = "pretrained", "function"
WEIGHTS = "weights digest"  # beside the rest of a name, where the encoder has any
DOTTED = re.compile(r"[^\W\d]\w*([.:][^\W\d]\w*)+")

Name: TypeAlias = dict[str, Any] | None
Function: TypeAlias = Callable[[list[Any]], Any]


def name_of(given: Any, key: str) -> Name:
    """None for what cannot be found again, such as a lambda or a module's instance."""
    if isinstance(given, str | os.PathLike) and (text := os.fspath(given)):
        if os.path.isdir(text):
            return {PRETRAINED: str(Path(text).absolute())}
        return {FUNCTION if DOTTED.fullmatch(text) else PRETRAINED: text}
    if isinstance(given, Mapping) and building.TARGET in given:
        with contextlib.suppress(CbwlcError):
            return dict(building.to_plain(given))
        return None
    if not callable(given) or isinstance(given, type):
        raise CbwlcError(
            f"{key} must be a torch module, a function, its dotted path, a {building.TARGET}, or "
            f"a sentence-transformers model's name or folder, not {given!r:.80}."
        )
    with contextlib.suppress(CbwlcError):
        # A bound method has a name too, but that leads to its class's function.
        if isinstance(path := building.to_plain(given), str) and (
            building.locate(path, key) is given
        ):
            return {FUNCTION: path}
    return None


def without_weights(name: Name) -> Name:
    return {key: own for key, own in (name or {}).items() if key != WEIGHTS} or None


def _names_in(code: CodeType) -> list[str]:
    inner = (own for own in code.co_consts if isinstance(own, CodeType))
    return [*code.co_names, *(name for own in inner for name in _names_in(own))]


def _modules_of(found: Any, depth: int = 4) -> list[nn.Module]:
    """Those that a callable is, holds or names, also through other callables."""
    if isinstance(found, nn.Module):
        return [found]
    parts: list[Any] = []
    if isinstance(found, functools.partial):
        parts = [found.func, *found.args, *found.keywords.values()]
    elif inspect.ismethod(found):
        parts = [found.__self__, *getattr(found.__self__, "__dict__", {}).values()]
    elif inspect.isfunction(found):
        parts = [found.__globals__.get(name) for name in _names_in(found.__code__)]
        parts += [*(found.__defaults__ or ()), *(found.__kwdefaults__ or {}).values()]
        for cell in found.__closure__ or ():
            with contextlib.suppress(ValueError):  # it is still empty
                parts.append(cell.cell_contents)
    elif callable(found) and not isinstance(found, type):
        parts = list(getattr(found, "__dict__", {}).values())
    modules = (own for part in parts if depth for own in _modules_of(part, depth - 1))
    return list({id(own): own for own in modules}.values())


def weights_digest(function: Function) -> str | None:
    """Of the torch modules behind it, if any. A copy in float16 has the same."""
    digest, is_any = hashlib.blake2b(digest_size=8), False
    for module in _modules_of(function):
        for own in module.state_dict(keep_vars=True).values():
            is_held = isinstance(own, Tensor) and not (nn.parameter.is_lazy(own) or own.is_meta)
            if is_held and own.is_floating_point() and not own.is_sparse:
                digest.update(own.detach().half().cpu().numpy().tobytes())
                is_any = True
    return digest.hexdigest() if is_any else None


def imported_by(name: Name) -> list[Any]:
    """The user's code that opening `name` would import, as `check_trusted` takes it."""
    name = without_weights(name)
    if name is None or building.TARGET in name:
        return [name]
    return [{building.TARGET: name[FUNCTION]}] if FUNCTION in name else []


def _pretrained(model: str, key: str, may_download: bool) -> Any:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    try:
        library = importlib.import_module("sentence_transformers")
    except ImportError as error:
        raise CbwlcError(
            f"{key}: {model!r} is taken for a sentence-transformers model, which needs "
            "`pip install 'cbwlc-torch[text]'`."
        ) from error
    try:
        return library.SentenceTransformer(
            model, trust_remote_code=False, local_files_only=not may_download
        )
    except Exception as error:  # the hub and the model's files fail with almost any type
        advice = "" if may_download else " To download it, name it in `encoders`, or give `trust`."
        raise CbwlcError(f"{key}: the model {model!r} cannot be loaded: {error}{advice}") from error


def _through(module: nn.Module, values: list[Any]) -> Any:
    """Numbers go in as one tensor, and anything else as a list."""
    batch: Any = values
    if not isinstance(values[0], str | bytes) and (array := np.array(values)).dtype.kind in "fiub":
        batch, weight = torch.from_numpy(array), next(module.parameters(), torch.zeros(0))
        batch = batch.to(weight) if batch.is_floating_point() else batch.to(weight.device)
    modes = [(part, part.training) for part in module.modules()]
    try:
        return module.eval()(batch)
    finally:  # the module is the user's, who may be training it elsewhere
        for part, mode in modes:
            part.training = mode


def function_of(given: Any, name: Name, key: str) -> Function:
    """From what was `given`, or else from its `name`."""
    found: Any = given
    if not callable(given):
        spec = given if isinstance(given, Mapping) else without_weights(name) or {}
        if building.TARGET in spec:
            is_bare = len(spec) == 1 and not isinstance(
                found := building.locate(spec[building.TARGET], key), type
            )
            found = found if is_bare else building.build(spec, key)
        elif FUNCTION in spec:
            found = building.locate(spec[FUNCTION], key)
        else:
            found = _pretrained(spec[PRETRAINED], key, may_download=given is not None)
    if isinstance(
        found, getattr(sys.modules.get("sentence_transformers"), "SentenceTransformer", ())
    ):
        model: Any = found
        return lambda values: model.encode(list(map(str, values)), show_progress_bar=False)
    if not callable(found) or isinstance(found, type):
        raise CbwlcError(f"{key} must give a torch module or a function, not {found!r:.80}.")
    if isinstance(found, nn.Module):
        return functools.partial(_through, found)
    return found  # type: ignore[no-any-return]
