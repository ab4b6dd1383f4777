"""What every oracle, primal, dual and budget is built from and built on."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from cbwlc_torch.core.problem import Outcome, Problem
from cbwlc_torch.core.theory import Theory

CPU = torch.device("cpu")
REGISTERED = (nn.Module, Tensor)  # what nn.Module may have to take note of
NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


@dataclass(frozen=True)
class Setup:
    """All that a part may know before the first round.

    `problem` is what is to be solved, and `seed` seeds the part's generator. `eta` is the paper's
    weight on the limits in the Lagrangian.
    """

    problem: Problem
    seed: int = 0
    eta: float = 1.0
    theory: Theory | None = None  # the theorems' constants, for the parts that preset=paper chooses
    memory: float | None = None  # rounds worth remembering; set under preset=drifting
    switches: int | None = None  # how often the environment changes, if the user knows
    targets: tuple[Outcome, ...] | None = None  # what an oracle predicts, if not every outcome
    head_start: float = 0.0  # updates are as sparse as if this many more rounds had been played


def overwrite(buffer: Tensor, values: Any) -> None:
    """Put plain numbers, or an array, in a small tensor. NumPy does it in a tenth of the time."""
    if buffer.is_cpu:
        buffer.numpy()[...] = values
    else:
        buffer.copy_(torch.as_tensor(values, dtype=buffer.dtype))


def tensor_like(like: Tensor, values: list[float]) -> Tensor:
    """As `like.new_tensor`, in a fraction of the time."""
    if like.is_cpu and like.dtype in NUMPY_TYPES:
        return torch.from_numpy(np.array(values, NUMPY_TYPES[like.dtype]))
    return like.new_tensor(values)


class Part(nn.Module):
    """A module with a generator of its own, whose whole state is in its `state_dict`.

    Tensors go in buffers. Plain numbers, lists and optimisers are saved by naming them in `saved`.
    """

    saved: ClassVar[tuple[str, ...]] = ()

    def __init__(self, setup: Setup) -> None:
        super().__init__()
        self.setup = setup
        self.problem = setup.problem
        # On the CPU whatever the device, so that a seed means the same everywhere.
        self.generator = torch.Generator().manual_seed(setup.seed)

    def __setattr__(self, name: str, value: Any) -> None:
        """Plain values and submodules serve every choice, so they skip nn.Module's slow lookups."""
        own = self.__dict__
        if name in self.saved or (
            name in own and name not in own["_modules"] and not isinstance(value, REGISTERED)
        ):
            own[name] = value
            return
        super().__setattr__(name, value)
        if isinstance(value, nn.Module):
            own[name] = value

    def uniform(self, *shape: int, like: Tensor) -> Tensor:
        """Draws on [0, 1) from the part's generator, with the dtype and device of `like`."""
        drawn = torch.rand(shape, generator=self.generator, dtype=like.dtype)
        return drawn if like.is_cpu else drawn.to(like.device)

    def normal(self, *shape: int, like: Tensor) -> Tensor:
        """Standard normal draws from the part's generator, with the dtype and device of `like`."""
        return torch.randn(shape, generator=self.generator, dtype=like.dtype).to(like.device)

    def figures(self) -> dict[str, float]:
        """Scalars by name, which a run logs under the part's group. It must change no state."""
        return {}

    def get_extra_state(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in self.saved}
        plain |= {k: v.state_dict() for k, v in plain.items() if hasattr(v, "load_state_dict")}
        return plain | {"generator": self.generator.get_state()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.generator.set_state(state["generator"].cpu())
        for name in self.saved:
            if hasattr(own := getattr(self, name, None), "load_state_dict"):
                own.load_state_dict(copy.deepcopy(state[name]))  # type: ignore[union-attr]
            else:
                setattr(self, name, state[name])


@contextlib.contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Seed the global generators of the CPU and of `device`, and afterwards put them back.

    Layers draw their first weights and their dropout from those. `torch.manual_seed` would also
    reseed every other GPU of the application.
    """
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.set_rng_state(torch.Generator(gpu).manual_seed(seed).get_state(), gpu)
        yield
