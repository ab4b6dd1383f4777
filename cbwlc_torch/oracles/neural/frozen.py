"""Parts of a user's network that do not learn: they stay as they are, and see each input once."""

import functools
import hashlib
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

MOST_BYTES = 2**28  # of the outputs that are kept for one part
ROWS_TRIED = 8  # two may happen to be padded alike


class Remembered:
    """A frozen part's output for each row that it has seen, shared by all copies of the network.

    It is used only where a first batch shows that a row's output depends on that row alone.
    """

    def __init__(self) -> None:
        self.outputs: OrderedDict[bytes, Tensor] = OrderedDict()
        self.is_by_row: bool | None = None

    def __deepcopy__(self, memo: Any) -> "Remembered":
        return self

    def __reduce__(self) -> Any:
        return Remembered, ()

    def _goes_by_row(self, run: Callable[[Tensor], Any], rows: Tensor) -> bool:
        try:
            some = rows[torch.linspace(0, len(rows) - 1, min(len(rows), ROWS_TRIED)).long()]
            together, alone = run(some), torch.cat([run(row) for row in some.split(1)])
            return len(together) == len(some) and torch.allclose(together, alone, 1e-3, 1e-5)
        except (RuntimeError, TypeError, ValueError, IndexError):
            return False

    def __call__(self, run: Callable[..., Any], *given: Any, **named: Any) -> Any:
        rows = given[0] if len(given) == 1 and not named else None
        if not isinstance(rows, Tensor) or rows.requires_grad or rows.dim() < 2 or not len(rows):
            return run(*given, **named)
        if self.is_by_row is None and not torch.equal(rows[0], rows[-1]):
            self.is_by_row = self._goes_by_row(run, rows)
        if not self.is_by_row:
            return run(rows)
        kind = f"{rows.dtype} {rows.shape[1:]} {rows.device}".encode()
        plain = rows.flatten(1).contiguous().cpu().view(torch.uint8).numpy()
        keys = [hashlib.blake2b(kind + row.tobytes(), digest_size=16).digest() for row in plain]
        found = {key: own for key in keys if (own := self.outputs.get(key)) is not None}
        if new := {key: place for place, key in enumerate(keys) if key not in found}:
            with torch.inference_mode(False), torch.no_grad():
                outputs = run(rows[list(new.values())])
                fresh = {key: own.clone() for key, own in zip(new, outputs, strict=True)}
            found |= fresh
            self.outputs.update(fresh)
            while len(self.outputs) * outputs[0].nbytes > MOST_BYTES:
                self.outputs.popitem(last=False)
        return torch.stack([found[key] for key in keys])


def _frozen_parts(module: nn.Module) -> Iterator[nn.Module]:
    weights = list(module.parameters())
    if weights and not any(weight.requires_grad for weight in weights):
        yield module
    else:
        for child in module.children():
            yield from _frozen_parts(child)


def mark_frozen_parts(network: nn.Module) -> None:
    """Before any copy is made, in which all parts look frozen. A lookup table needs no memory."""
    for part in (part for part in _frozen_parts(network) if type(part) is not nn.Embedding):
        vars(part)["_remembered"] = Remembered()
        part.register_load_state_dict_pre_hook(_forget_if_changed)


def _forget_if_changed(part: nn.Module, state: Mapping[str, Any], prefix: str, *_: Any) -> None:
    for name, own in part.state_dict(prefix=prefix).items():
        if name in state and not torch.equal(own.cpu(), state[name].cpu()):
            vars(part)["_remembered"].outputs.clear()


def hold_still(network: nn.Module, trained: Collection[str]) -> None:
    """A part in eval mode, within a network that is not, stays as it is unless it is `trained`.

    Its weights keep their place in the optimiser's state, which stored runs have.
    """
    for name, module in network.named_modules() if network.training else ():
        for own, weight in () if module.training else module.named_parameters(name, recurse=False):
            if weight.requires_grad and not any(f"{own}.".startswith(f"{p}.") for p in trained):
                weight.register_hook(torch.zeros_like)
                vars(weight)["is_still"] = True


def remembered_layers(network: nn.Module) -> set[nn.Module]:
    """Those that are not run for an input that has come before."""
    return {m for part in network.modules() if "_remembered" in vars(part) for m in part.modules()}


def remembering(network: nn.Module) -> nn.Module:
    """Have the marked parts of this copy answer from memory, by the way in that `Module.compile`
    uses. No key of its state changes, and a copy of it needs this again."""
    for part in network.modules():
        if remembered := vars(part).get("_remembered"):
            part._compiled_call_impl = functools.partial(remembered, part._call_impl)
    return network
