"""One model for all candidates: it scores a pair of a context and a candidate's features."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from cbwlc_torch.core.parts import Setup
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.oracles.base import Oracle, played
from cbwlc_torch.oracles.multi_output import with_given

# Products of two features share this many places once there are more. It is prime, and about the
# square of STRIDE, so the first 22 features of each side never collide.
PRODUCT_PLACES, STRIDE = 509, 23
MOST_FACTORS = 32  # of each side's features, the largest, that are multiplied in one row
LONGEST_PRODUCTS = 16.0  # as a vector, so that those of two embeddings do not drown all else
MOST_NUMBERS = 2**22  # held at once


def product_places(problem: Problem) -> int:
    return min(problem.features * problem.candidate_features, PRODUCT_PLACES)


def pair_problem(problem: Problem) -> Problem:
    """With one arm, whose context is a pair as `pairs` encodes it."""
    width = problem.features + problem.candidate_features + product_places(problem)
    return replace(problem.with_any_arms(), features=width, candidate_features=0)


def _largest(values: Tensor) -> tuple[Tensor, Tensor]:
    """The places and values of each row's largest entries. Zeros add nothing, so are spared."""
    count = min(MOST_FACTORS, int((values != 0).sum(-1).max()))
    places = values.abs().topk(count, sorted=False).indices
    return places, values.gather(-1, places)


def products(context: Tensor, candidates: Tensor) -> Tensor:
    """Each feature of a context [n, F] times each of its candidates' [n, K, G].

    >>> products(torch.tensor([[1.0, 2.0]]), torch.tensor([[[3.0, 4.0]]]))
    tensor([[[3., 4., 6., 8.]]])
    """
    if context.shape[1] * candidates.shape[2] <= PRODUCT_PLACES:
        return (context[:, None, :, None] * candidates[:, :, None]).flatten(2)
    (first, x), (second, z) = _largest(context), _largest(candidates)
    places = (STRIDE * first[:, None, :, None] + second[:, :, None]).flatten(2) % PRODUCT_PLACES
    hashed = context.new_zeros(*candidates.shape[:2], PRODUCT_PLACES)
    hashed.scatter_add_(2, places, (x[:, None, :, None] * z[:, :, None]).flatten(2))
    return hashed / (hashed.norm(dim=2, keepdim=True) / LONGEST_PRODUCTS).clamp(min=1)  # type: ignore[no-any-return]


def candidates_in(shown: Tensor, problem: Problem) -> Tensor:
    """[n, K, G] from what rounds show, [n, F + K G], for any K."""
    size = problem.candidate_features
    return torch.unflatten(shown[:, problem.features :], 1, (-1, size))


def with_only(shown: Tensor, arm: Tensor, problem: Problem) -> Tensor:
    """[n, F + G]: as if each round had had no candidate but its `arm`."""
    if (candidates := candidates_in(shown, problem)).shape[1] == 1:
        return shown
    return torch.cat([shown[:, : problem.features], played(candidates, arm)], 1)


def pairs(shown: Tensor, problem: Problem) -> Tensor:
    """[n K, features]: for each candidate, the context, its own features, and their products.

    With the products, even a linear model can learn which candidates suit which contexts.
    """
    context, candidates = shown[:, : problem.features], candidates_in(shown, problem)
    factors = context.clone() if problem.inputs else context
    for part in problem.inputs:  # raw inputs may have any scale, and are left to a network
        factors[:, part.places] = 0
    repeated = context[:, None].expand(-1, candidates.shape[1], -1)
    return torch.cat([repeated, candidates, products(factors, candidates)], 2).flatten(0, 1)


def in_parts(shown: Tensor, problem: Problem) -> tuple[Tensor, ...]:
    """So many rounds at a time that their `pairs` take little memory."""
    per_pair = problem.features + problem.candidate_features + 3 * product_places(problem)
    count = (shown.shape[1] - problem.features) // problem.candidate_features
    return torch.split(shown, max(1, MOST_NUMBERS // (count * per_pair)))


class PerCandidate(Oracle):
    """Takes all that a round shows as its context, and asks `inner` about each pair in it.

    `build` makes `inner`, an oracle with one arm. Nothing here depends on the number of candidates.
    """

    def __init__(self, setup: Setup, build: Callable[[Setup], Oracle]) -> None:
        super().__init__(setup)
        self.inner = build(replace(setup, problem=pair_problem(setup.problem)))
        self.predicts_while_learning = self.inner.predicts_while_learning

    def _ask(self, shown: Tensor, with_errors: bool) -> tuple[Tensor, Tensor | None]:
        inner, problem, shape = self.inner, self.problem, (len(shown), -1, len(self.targets))
        asked = (pairs(part, problem) for part in in_parts(shown, problem))
        answers = [inner.forecast(p) if with_errors else (inner.predict(p), None) for p in asked]
        predicted, errors = zip(*answers, strict=True)
        if errors[0] is None:
            return with_given(problem, torch.cat(predicted).view(shape)), None
        return (
            with_given(problem, torch.cat(predicted).view(shape)),
            with_given(problem, torch.cat(errors).view(shape), are_errors=True),
        )

    def predict(self, context: Tensor) -> Tensor:
        return self._ask(context, with_errors=False)[0]

    def uncertainty(self, context: Tensor) -> Tensor | None:
        return self._ask(context, with_errors=True)[1]

    def forecast(self, context: Tensor) -> tuple[Tensor, Tensor | None]:
        return self._ask(context, with_errors=True)

    def _played(self, shown: Tensor, arm: Tensor, outcomes: Tensor) -> tuple[Tensor, Tensor]:
        """The rounds that teach something, each with no candidate but its `arm`."""
        problem = self.problem
        if problem.null_index is not None and not problem.null_earns:
            shown, arm, outcomes = (t[arm != problem.null_index] for t in (shown, arm, outcomes))
        return with_only(shown, arm, problem) if len(arm) else shown, outcomes

    def _as_pairs(self, shown: Tensor, arm: Tensor, outcomes: Tensor) -> tuple[Tensor, ...]:
        shown, outcomes = self._played(shown, arm, outcomes)
        return (
            (pairs(shown, self.problem), arm.new_zeros(len(shown)), outcomes) if len(shown) else ()
        )

    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        if rounds := self._as_pairs(context, arm, outcomes):
            self.inner.learn_with_autograd(*rounds)

    def learn_part(self, context: Tensor, arm: Tensor, outcomes: Tensor, new: Tensor) -> None:
        if rounds := self._as_pairs(context, arm, outcomes):
            self.inner.learn_part(rounds[0], rounds[1], rounds[2], new)

    def capacity(self) -> float:
        return self.inner.capacity()


def members_of(oracle: Oracle | None) -> list[Oracle]:
    """The models behind a game's oracle."""
    return list(
        getattr(oracle.inner if isinstance(oracle, PerCandidate) else oracle, "members", ())
    )
