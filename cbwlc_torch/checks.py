"""What every oracle, primal, dual, budget and env must do. Call these from your own tests.

Each takes a function from a `Setup` to the part, usually just its class, and raises
`AssertionError` with the rule that was broken.

>>> from cbwlc_torch.duals import Hedge
>>> check_dual(Hedge)
"""

import copy
import io
import math
import pickle
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from cbwlc_torch.budgets import Budget
from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.parts import Part, Setup
from cbwlc_torch.core.problem import Outcome, Problem
from cbwlc_torch.duals import Dual
from cbwlc_torch.envs import Env
from cbwlc_torch.envs.base import as_tensor
from cbwlc_torch.errors import CbwlcError, CbwlcWarning
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.oracles import Oracle
from cbwlc_torch.oracles.base import played
from cbwlc_torch.primals import Primal
from cbwlc_torch.spaces import Box

__all__ = ["check_budget", "check_dual", "check_env", "check_oracle", "check_primal"]

AnyPart = TypeVar("AnyPart", bound=Part)
PROBLEM = Problem(
    arms=("a", "b", "c"),
    horizon=2000,
    features=2,
    reward=Outcome("reward", 0, 1),
    resources=(Outcome("cost", 0, 1),),
    limits=(Limit("cost", "mean_at_most", 0.6), Limit("cost", "mean_at_least", 0.2)),
)


def _require(holds: bool | Tensor, rule: str) -> None:
    if not holds:
        raise AssertionError(rule)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor):
        return torch.equal(first, second)
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(_same(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return bool(first == second)


def _without_side_effect(part: Part, call: Callable[[], Tensor], name: str) -> Tensor:
    before = copy.deepcopy(part.state_dict())
    first, second = call().clone(), call()
    _require(first.isfinite().all(), f"{name} must be finite")
    _require(
        _same(before, part.state_dict()) and _same(first, second), f"{name} must change no state"
    )
    return first


def _saved(state: Any) -> Any:
    file = io.BytesIO()
    try:
        torch.save(state, file)
        file.seek(0)
        return torch.load(file, weights_only=True)
    except (pickle.PickleError, TypeError, AttributeError) as error:
        raise AssertionError("the state may hold only tensors and plain Python values") from error


def _check_saving(
    make: Callable[[Setup], AnyPart], part: AnyPart, advance: Callable[[AnyPart], Any]
) -> None:
    """A fresh part with another seed, given the state, must go on exactly as the original."""
    state = _saved(part.state_dict())
    twin = make(replace(part.setup, seed=part.setup.seed + 1))
    twin.load_state_dict(state)
    _require(_same(advance(part), advance(twin)), "the state_dict must hold all state")


@torch.no_grad()
def check_oracle(make: Callable[[Setup], Oracle]) -> None:
    """Shapes, purity, learning, an arm with no data, a constant feature, and saving. Standard
    errors, if it has them, must shrink with data and cover its errors.

    `make` builds the oracle from a `Setup`.
    """
    means = torch.tensor([[0.2, 0.7], [0.8, 0.3]], dtype=torch.float64)
    contexts = torch.stack([torch.linspace(-1, 1, 3), torch.ones(3)], 1)

    def advance(oracle: Oracle, blocks: int = 3) -> Tensor:
        generator = torch.Generator().manual_seed(blocks)
        for block in range(blocks):
            count = 1 + block % 12
            context = torch.ones(count, 2)
            context[:, 0].normal_(generator=generator)
            arm = torch.randint(2, (count,), generator=generator)
            oracle.learn_with_autograd(context, arm, means[arm])
        return oracle.predict(contexts)

    oracle = make(Setup(PROBLEM))
    for blocks in (0, 1, 60):
        advance(oracle, blocks)
        predicted = _without_side_effect(oracle, lambda: oracle.predict(contexts), "predict")
        _require(predicted.shape == (3, 3, 2), "predict must give [rows, arms, outcomes]")
    singly = torch.cat([oracle.predict(row[None]) for row in contexts])
    _require(
        torch.allclose(predicted, singly, atol=1e-5), "a block's predictions must be its rows'"
    )
    arm = torch.tensor([0, 1, 0])
    _require(
        (played(predicted, arm) - means[arm]).abs().max() < 0.15, "it must learn constant outcomes"
    )
    _check_saving(make, oracle, lambda oracle: [advance(oracle), oracle.uncertainty(contexts)])
    if oracle.uncertainty(contexts) is not None:
        _check_uncertainty(make(Setup(PROBLEM)), contexts, means)


def _check_uncertainty(oracle: Oracle, contexts: Tensor, means: Tensor) -> None:
    generator, found = torch.Generator().manual_seed(0), []
    for blocks in (0, 2, 100):
        for _ in range(blocks):
            context = torch.ones(10, 2)
            context[:, 0].normal_(generator=generator)
            arm = torch.randint(2, (10,), generator=generator)
            oracle.learn_with_autograd(
                context, arm, torch.bernoulli(means[arm], generator=generator)
            )
        errors = _without_side_effect(oracle, partial(oracle.uncertainty, contexts), "uncertainty")  # type: ignore[arg-type]
        _require(errors.shape == (3, 3, 2), "uncertainty must give [rows, arms, outcomes]")
        _require((errors >= 0).all(), "a standard error cannot be negative")
        found.append(errors[:, :2].mean())
    singly = torch.cat([oracle.uncertainty(row[None]) for row in contexts])  # type: ignore[misc]
    _require(
        torch.allclose(errors, singly, rtol=1e-3, atol=1e-5),
        "a block's uncertainty must be its rows'",
    )
    predicted, together = oracle.forecast(contexts)
    _require(
        together is not None
        and together.shape == errors.shape
        and ((together >= 0) & (together <= errors * (1 + 1e-5) + 1e-5)).all()
        and torch.allclose(predicted, oracle.predict(contexts), atol=1e-5),
        "forecast must give what predict does, and at most the errors of uncertainty",
    )
    _require(found[2] < found[1], "uncertainty must shrink with data")
    _require((errors[:, 2] > errors[:, :2].amax(1)).all(), "an untried arm must be the least sure")
    misses = (predicted[:, :2] - means).abs() / errors[:, :2]
    _require(misses.median() < 3, "uncertainty must cover the errors")


@torch.no_grad()
def check_primal(make: Callable[[Setup], Primal], continuous: bool = False) -> None:
    """Valid and exact probabilities, barred arms, blocks, purity, preference, and saving.

    `make` builds the primal from a `Setup`. Set `continuous` for one that chooses points of a
    convex set: it is then tried on a box, without the checks of arms' probabilities.
    """
    if continuous:
        primal = make(Setup(replace(PROBLEM, arms=(), space=Box((2.0, -1.0), (3.0, 1.0)))))
        scores = torch.zeros(4, 0)
    else:
        for arms in (1, 2, 2000):
            names = tuple(map(str, range(arms)))
            _check_probabilities(make(Setup(replace(PROBLEM, arms=names))), arms)
        primal, scores = make(Setup(PROBLEM)), torch.tensor([[0.0, 0.1, 1.0]]).expand(4, -1)

    def advance(primal: Primal, blocks: int = 5) -> Tensor:
        """Plays, and returns the payoffs. The last arm, or a high first coordinate, pays."""
        payoffs = []
        for _ in range(blocks):
            arm, probability = primal.choose(*_arguments(primal, scores, 0.1))
            payoffs.append(arm[:, 0] - 2 if continuous else (arm == 2).double())
            _require((payoffs[-1] - 0.5).abs().max() <= 0.5 + 1e-9, "a point must lie in the set")
            _require((probability > 0).all(), "a choice must have a positive probability")
            primal.learn(arm, probability, payoffs[-1])
        return torch.cat(payoffs)

    _require(advance(primal, 500)[-400:].mean() > 0.6, "it must come to prefer what pays")
    _check_saving(make, primal, advance)


def _arguments(primal: Primal, scores: Tensor, error: float) -> tuple[Tensor, ...]:
    """With standard errors from `error` down to 0, for a primal that uses them."""
    errors = torch.linspace(error, 0, scores.shape[1]).expand_as(scores)
    return (scores, errors) if primal.uses_uncertainty else (scores,)


def _check_probabilities(primal: Primal, arms: int) -> None:
    generator = torch.Generator().manual_seed(arms)
    for scale, error in ((0.0, 0.0), (0.0, 1.0), (1e-20, 0.0), (1.0, 0.5), (1.0, 1e6), (1e20, 1.0)):
        scores = scale * torch.randn(min(arms, 5), arms, generator=generator)
        scores[1:, 1::2] = -math.inf
        chances = _without_side_effect(
            primal,
            partial(primal.probabilities, *_arguments(primal, scores, error)),
            "probabilities",
        )
        chances = primal.floored(chances, scores)
        sums = chances.sum(1, dtype=torch.float64)
        _require(
            (chances >= 0).all() and (sums - 1).abs().max() < 1e-4, "probabilities must sum to 1"
        )
        _require((chances[scores.isinf()] == 0).all(), "an arm scored -inf must have no chance")
        singly = torch.cat(
            [primal.probabilities(*_arguments(primal, row[None], error)) for row in scores]
        )
        _require(
            torch.allclose(chances, primal.floored(singly, scores), atol=1e-5),
            "a block's probabilities must be its rows'",
        )
        arm, probability = primal.choose(*_arguments(primal, scores, error))
        exact = chances[torch.arange(len(arm)), arm]
        _require(
            torch.allclose(probability, exact, rtol=1e-4, atol=0),
            "a choice must carry its exact probability",
        )


@torch.no_grad()
def check_dual(make: Callable[[Setup], Dual]) -> None:
    """A distribution at all times, that moves toward a broken limit and back; and saving.

    `make` builds the dual from a `Setup`.
    """

    def advance(dual: Dual, slack: tuple[float, ...] = (0.3, -0.2), rounds: int = 5) -> Tensor:
        for _ in range(rounds):
            dual.learn(torch.tensor(slack, dtype=torch.float64), 1)
        weights = _without_side_effect(dual, dual.weights, "weights")
        _require(
            weights.shape == (len(slack) + 1,), "there must be a weight for each limit and time"
        )
        _require((weights >= 0).all() and abs(weights.sum() - 1) < 1e-9, "weights must sum to 1")
        return weights

    advance(make(Setup(replace(PROBLEM, limits=()), eta=10)), ())
    for outlier in ((0.0, 0.0), (-1e12, 1e12)):
        advance(make(Setup(PROBLEM, eta=10)), outlier)
    dual = make(Setup(PROBLEM, eta=10))
    first, raised = advance(dual, rounds=0), advance(dual, (-1.0, 0.5), 20)
    _require(raised[0] > first[0] and raised[1] <= first[1], "weight must move to the broken limit")
    _require(advance(dual, (1.0, 0.5), 60)[0] < raised[0], "weight must leave a limit with slack")
    _check_saving(make, dual, advance)


def check_budget(make: Callable[[Setup], Budget]) -> None:
    """Finite targets, room, no arm that is not on offer, a cap that is kept, and saving.

    `make` builds the budget from a `Setup`.
    """
    problem = replace(PROBLEM, horizon=600, limits=(Limit("cost", "at_most", 240),))
    recipe = Recipe(model="means", budget=lambda setup: make(setup), block=3)
    means = torch.tensor([[0.2, 0.0], [0.5, 0.4], [0.9, 1.0]], dtype=torch.float64)

    def advance(game: Any, rounds: int) -> list[Any]:
        seen = []
        while game.budget.ledger.rounds < rounds and (room := game.room()):
            _require(0 < room <= 3, "room must be at most what is wanted")
            offered = (
                torch.tensor([True, game.budget.ledger.rounds % 2, True]).bool().expand(room, -1)
            )
            decisions = game.choose(torch.zeros(room, 2), offered)
            _require(offered[0, decisions.arm].all(), "allowed must keep to the available arms")
            game.learn(decisions, means[decisions.arm])
            _require(all(map(math.isfinite, game.payoff.targets)), "a target must be finite")
            seen.append([decisions.arm, game.payoff.targets])
        return seen

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CbwlcWarning)
        game, twin = (recipe.build(problem, seed, quiet=True) for seed in (0, 1))
        advance(game, 300)
        twin.load_state_dict(_saved(game.state_dict()))
        _require(
            _same(advance(game, 600), advance(twin, 600)), "the state_dict must hold all state"
        )
    _require(game.budget.ledger.totals[1] <= 1.25 * 240, "it must keep near a cap")


def check_env(make: Callable[[], Env]) -> None:
    """Shapes, finite values, progress, and saving. `make` gives the same env each time."""

    def advance(env: Env) -> list[Any]:
        seen, problem = [], env.problem
        for wanted in (1, 5, 2, 7):
            if (before := env.position) >= env.length:
                break
            rounds = env.draw(min(wanted, env.length - before))
            context, rows = as_tensor(rounds.context, torch.float32), len(rounds.rows)
            _require(
                rows > 0 and context.shape == (rows, problem.features),
                "draw must give [rows, features]",
            )
            try:
                context = rounds.shown(problem)
            except CbwlcError as error:
                raise AssertionError(str(error)) from None
            offered = as_tensor(rounds.available, torch.bool)
            if problem.space is not None:
                arm: Any = torch.as_tensor(problem.space.middle).expand(rows, -1)
            elif offered is None:
                arm = torch.arange(rows) % len(problem.arms)
            else:
                _require(offered.any(1).all(), "every round must offer an arm")
                arm = offered.int().argmax(1)
            feedback = env.play(rounds, arm if isinstance(rounds.context, Tensor) else arm.numpy())
            kept, outcomes = (
                rows if feedback.kept is None else len(feedback.kept),
                feedback.outcomes,
            )
            _require(
                outcomes.shape == (kept, len(problem.outcomes)), "play must give [rows, outcomes]"
            )
            _require(
                context.isfinite().all() and outcomes.isfinite().all(), "values must be finite"
            )
            _require(
                before < env.position <= env.length, "play must move position on, up to length"
            )
            seen.append([context, outcomes])
        return seen

    env, twin = make(), make()
    advance(env)
    twin.load_state_dict(_saved(env.state_dict()))
    _require(_same(advance(env), advance(twin)), "the state_dict must hold all state")
