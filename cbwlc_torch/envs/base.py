"""A source of rounds. It shows contexts, and then the outcome of the played arm alone."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.errors import CbwlcError, whole

Limits = Mapping[str, Mapping[str, Any] | Sequence[Mapping[str, Any]] | None]
ENV_STREAM = 1  # keeps an env's random numbers apart from a game's with the same seed


def as_tensor(values: Any, dtype: torch.dtype) -> Any:
    """A user's env may give NumPy arrays, and floats of any width."""
    if values is None or (isinstance(values, Tensor) and values.dtype == dtype):
        return values
    if isinstance(values, Tensor):
        return values.to(dtype)
    array = np.asarray(values)
    return torch.tensor(array.astype(float) if array.dtype.kind == "f" else array.copy()).to(dtype)


@dataclass(frozen=True)
class Rounds:
    """What a learner may see before it chooses."""

    context: Tensor  # [n, F]
    available: Tensor | None  # [n, K]
    rows: Tensor  # [n]: where in the source each round comes from
    wanted: int  # the most that may count as played; a log offers more, since few will match
    known: Tensor | None = None  # [n, K, M]: the use that is known beforehand, and NaN for the rest
    # [n, L]: each round's group under each limit that has `per`. [n, L, K] has each candidate's.
    groups: Tensor | None = None
    arm_features: Tensor | None = None  # [n, K, G], where `Problem.candidate_features` is G

    def shown(self, problem: Problem) -> Tensor:
        """[n, F + K G]: the context and then each candidate's features, as a game takes them."""
        context: Tensor = as_tensor(self.context, torch.float32)
        if self.arm_features is None and not problem.candidate_features:
            return context
        features = as_tensor(self.arm_features, torch.float32)
        found = None if features is None else list(features.shape)
        if found != (wanted := [len(context), len(problem.arms), problem.candidate_features]):
            raise CbwlcError(
                f"Rounds.arm_features must be {wanted} (rows, arms, features), not {found}. Give "
                "the number of each arm's features to Problem as candidate_features."
            )
        return torch.cat([context, features.flatten(1)], 1)


@dataclass(frozen=True)
class Feedback:
    """What `Env.play` reveals. NumPy arrays are accepted, and `kept` may be a mask."""

    outcomes: Tensor  # [kept, M] in float64, in the user's units
    kept: Tensor | None = None  # which of the rounds counted; None for all
    every_arm: Tensor | None = None  # [kept, K, M] expected outcomes, for evaluation only
    passed_by: tuple[Tensor, Tensor, Tensor] | None = None  # other logged rows to learn from

    def __post_init__(self) -> None:
        if self.kept is not None and np.asarray(self.kept).dtype == bool:
            object.__setattr__(self, "kept", np.flatnonzero(self.kept))
        kinds = {"outcomes": torch.float64, "kept": torch.int64, "every_arm": torch.float64}
        for name, dtype in kinds.items():
            object.__setattr__(self, name, as_tensor(getattr(self, name), dtype))


@dataclass(frozen=True)
class Population:
    """Equally likely contexts with every arm's expected outcomes, for evaluation only."""

    outcomes: Tensor  # [N, K, M]
    available: Tensor | None = None
    groups: Tensor | None = None  # [N, L] or [N, L, K]
    group_names: Sequence[Sequence[str]] = ()
    repeats: Tensor | None = None  # [N, K]: a plan plays each number but 0 once at most

    def __post_init__(self) -> None:
        if not isinstance(self.outcomes, Tensor):
            object.__setattr__(self, "outcomes", as_tensor(self.outcomes, torch.float64))
        object.__setattr__(self, "available", as_tensor(self.available, torch.bool))


class Env(ABC):
    """A subclass sets `problem` and `length`, and writes `draw` and `play`.

    `seed` seeds `generator` and `luck`, which are saved with `position`. Draw contexts from the
    first and outcomes from the second, the same amount for each round. One seed then gives the same
    rounds to every method, however long its blocks. A subclass with more state extends `state_dict`
    and `load_state_dict`.
    """

    problem: Problem
    length: int  # in the units of `position`: rounds, or the rows of a log
    optimum_kind = "expected"  # or "clairvoyant", or "pacing"
    group_names: Sequence[Sequence[str]] = ()  # what the numbers in `Rounds.groups` stand for

    def __init__(self, seed: int = 0) -> None:
        self.position = 0
        streams = np.random.SeedSequence([whole("seed", seed, 0), ENV_STREAM]).generate_state(2)
        self.generator, self.luck = (torch.Generator().manual_seed(int(s)) for s in streams)

    @abstractmethod
    def draw(self, wanted: int) -> Rounds:
        """The next rounds: at least one, and about `wanted` once played."""

    @abstractmethod
    def play(self, rounds: Rounds, arm: Tensor) -> Feedback:
        """Reveal what playing `arm` [n] in these `rounds` brings, and move `position` on."""

    def rounds_left(self) -> tuple[float, float]:
        """How many more rounds are expected, and how many are sure."""
        return self.length - self.position, self.length - self.position

    def stretches(self) -> list[tuple[int, Population]]:
        """Each stationary stretch's rounds and population, or nothing if they are not known."""
        return []

    def arm_ids(self, rows: np.ndarray, arm: np.ndarray) -> Sequence[str] | None:
        """What the `arm` in each of these `rows` was called, if not as in the problem."""
        return None

    def facts(self) -> dict[str, Any]:
        """What the summary should say about the data."""
        return {}

    def state_dict(self) -> dict[str, Any]:
        streams = {"generator": self.generator.get_state(), "luck": self.luck.get_state()}
        return {"position": self.position, **streams}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.position = state["position"]
        self.generator.set_state(state["generator"])
        if "luck" in state:  # since checkpoint format 5
            self.luck.set_state(state["luck"])
