"""The primal player: it turns estimated Lagrangian payoffs into a choice of arm."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.parts import Part, Setup, tensor_like
from cbwlc_torch.errors import CbwlcError, number

Method = TypeVar("Method", bound=Callable[..., Tensor])


def floored(chances: Tensor, allowed: Tensor, least: float) -> Tensor:
    """Raise each allowed arm's chance to `least`, and take that from what others have above it.

    >>> floored(torch.tensor([[0.9, 0.1, 0.0]]), torch.ones(1, 3).bool(), 0.1)
    tensor([[0.8000, 0.1000, 0.1000]])
    """
    floor = allowed.to(chances.dtype) * least
    above, spare = (chances - floor).relu(), (1 - floor.sum(1, keepdim=True)).relu()
    return floor + above * (spare / above.sum(1, keepdim=True).clamp(min=1e-30))


def with_floor(probabilities: Method) -> Method:
    """For a built-in primal's `probabilities`, so that a direct call keeps the floor too."""

    @functools.wraps(probabilities)
    def wrapped(primal: "Primal", scores: Tensor, *more: Any, **named: Any) -> Tensor:
        return primal.floored(probabilities(primal, scores, *more, **named), scores)

    return cast(Method, wrapped)


def _has_place_for_uncertainty(kind: type) -> bool:
    """A subclass that writes its own methods gets standard errors only if it asks for them."""
    names = {"probabilities", "choose", "uses_uncertainty"}
    return next("uses_uncertainty" in vars(own) for own in kind.__mro__ if names & vars(own).keys())


class Primal(Part, ABC):
    """Chooses among finitely many arms. A subclass writes `probabilities`.

    With `uses_uncertainty`, `probabilities(scores, uncertainty)` also gets the scores' standard
    errors. Every arm that may be played gets at least the chance `min_probability`.
    """

    uses_oracles: ClassVar[bool] = True
    uses_uncertainty = False
    continuous: ClassVar[bool] = False
    from_lowest: ClassVar[bool] = False  # whether scores start from 0, not centre on it
    saved: ClassVar[tuple[str, ...]] = ("rounds",)

    def __init__(self, setup: Setup, *, min_probability: float = 0.0) -> None:
        super().__init__(setup)
        if "uses_uncertainty" not in vars(self) and not _has_place_for_uncertainty(type(self)):
            self.uses_uncertainty = False
        self.rounds, arms = 0, len(setup.problem.arms)
        self.plays_by_arm = np.zeros(arms)  # as far as the oracles remember
        self.fallen: dict[int, int] = {}  # arms whose reward has dropped, with the round of that
        self.stakes = 1.0
        self.min_probability = number("primal.min_probability", min_probability, 0, 1)
        if self.min_probability * arms > 1 + 1e-9:
            raise CbwlcError(
                f"primal.min_probability={min_probability} is more than {arms} arms can each have. "
                f"It can be at most {1 / arms:.3g}."
            )
        if self.continuous and setup.problem.space is None:
            raise CbwlcError(f"{type(self).__name__} needs a continuous env, such as env=convex.")
        if not self.continuous and setup.problem.space is not None:
            raise CbwlcError("A continuous env needs primal=one_point or primal=kernel.")

    @property
    def only_counts(self) -> bool:
        """Whether it has no use for payoffs, so that `study` is all of its learning."""
        kind = type(self)
        return kind.learn is Primal.learn and kind.learn_among is Primal.learn_among

    @abstractmethod
    def probabilities(self, scores: Tensor) -> Tensor:
        """Each arm's chance, [n, K], without changing any state.

        `scores` [n, K] is the estimated Lagrangian, or 0 for a primal that uses no oracle.
        It is -inf for an arm that may not be played; every row has an arm that may.
        """

    def choose(self, scores: Tensor, *uncertainty: Tensor) -> tuple[Tensor, Tensor]:
        """An arm for each row, and the probability with which it was drawn."""
        return self._drawn_from(self.floored(self.probabilities(scores, *uncertainty), scores))

    def floored(self, chances: Tensor, scores: Tensor) -> Tensor:
        """`chances` with `min_probability` for each arm that may be played."""
        least = min(self.min_probability, 1 / scores.shape[1])  # candidates come in any number
        return floored(chances, scores > -math.inf, least) if least else chances

    def probabilities_in(
        self, context: Tensor, predicted: Tensor, prices: Sequence[float], *scored: Tensor
    ) -> Tensor:
        """What a game calls: `probabilities(*scored)`, beside what the scores were made from."""
        return self.floored(self.probabilities(*scored), scored[0])

    def choose_in(
        self, context: Tensor, predicted: Tensor, prices: Sequence[float], *scored: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The same for `choose`. The two must agree, which `Informed` sees to."""
        return self.choose(*scored)

    def _drawn_from(self, chances: Tensor) -> tuple[Tensor, Tensor]:
        # Inverting the running sum is many times as fast as torch.multinomial. A draw is below
        # the total, so it never lands on an arm with no chance.
        running = chances.cumsum(1, dtype=torch.float64)
        draw = self.uniform(len(chances), 1, like=running).mul_(running[:, -1:])
        arm = torch.searchsorted(running, draw, right=True)
        return arm.view(-1), chances.gather(1, arm).view(-1)

    def learn(self, arm: Tensor, probability: Tensor, payoff: Tensor) -> None:
        """Take in a block's realised Lagrangian payoffs, scaled to [0, 1]."""
        self.study(arm)

    def learn_among(
        self, arm: Tensor, probability: Tensor, payoff: Tensor, allowed: Tensor | None
    ) -> None:
        """The same, for a primal that must know which arms [n, K] it could have played."""
        self.learn(arm, probability, payoff)

    def study(self, arm: Tensor) -> None:
        """Note that the oracles have learned from these arms, in play or from a log."""
        self.rounds += len(arm)
        if not self.continuous:
            kept = math.exp(-len(arm) / self.setup.memory) if self.setup.memory else 1
            new = np.bincount(arm.cpu().numpy(), minlength=len(self.plays_by_arm))
            self.plays_by_arm = kept * self.plays_by_arm + new

    def note_change(self, arm: int, has_fallen: bool) -> None:
        """The arm's reward has changed abruptly. Only the fall of one that was in use is kept."""
        plays = self.plays_by_arm
        has_fallen = has_fallen and plays[arm] >= plays.mean() / 2
        others = {own: since for own, since in self.fallen.items() if own != arm}
        self.fallen = others | {arm: self.rounds} if has_fallen else others

    def note_stakes(self, stakes: float) -> None:
        """From 0 to 1: how much it could pay to find that an arm which looks poor is good."""
        self.stakes = stakes

    def standard_errors(self, scores: Tensor, given: Tensor | None) -> Tensor:
        """Those `given` for the `scores` [n, K], or else what the arms' counts say."""
        return self.uncertainty_by_counts(scores) if given is None else given

    def uncertainty_by_counts(self, like: Tensor) -> Tensor:
        """What stands in for standard errors [n, K] that the oracles do not give.

        A score is in deviations of the reward, so that of a mean of n rounds is 1 / sqrt(n).
        """
        errors = 1 / np.sqrt(self.plays_by_arm + 1)
        if self.problem.arm_features is not None or self.problem.candidate_features:
            # Such arms are not judged by their own rounds.
            errors[:] = 1 / math.sqrt(self.plays_by_arm.sum() + 1)
        if self.problem.null_index is not None and not self.problem.null_earns:
            errors[self.problem.null_index] = 0
        return tensor_like(like, errors.tolist()).expand_as(like)

    def get_extra_state(self) -> dict[str, Any]:
        own = {"plays_by_arm": torch.tensor(self.plays_by_arm), "fallen": self.fallen}
        return super().get_extra_state() | own | {"stakes": self.stakes}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Arms that the state lacks have no plays. If it has no counts, all share the rounds."""
        super().set_extra_state(state)
        arms, self.fallen = len(self.plays_by_arm), state.get("fallen", {})
        self.stakes = state.get("stakes", 1.0)
        plays = (
            state.get("plays_by_arm", torch.full((arms,), self.rounds / max(arms, 1))).cpu().numpy()
        )
        self.plays_by_arm = np.r_[plays, np.zeros(arms - len(plays))]


def leaders(gaps: Tensor) -> Tensor:
    """The uniform distribution over the arms whose gap to the best is 0."""
    best = gaps == 0
    return best / best.sum(-1, keepdim=True, dtype=gaps.dtype)


def gaps_to_best(scores: Tensor) -> Tensor:
    return scores.amax(-1, keepdim=True) - scores
