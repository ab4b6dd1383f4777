"""One arm for each of a batch of rows, so that the totals keep the limits.

The linear program gives a mix of a few policies. The rows are shared out among those, and a small
integer program mends what the rounding broke.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import optimize, sparse
from torch import Tensor

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import Population
from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.evaluation.program import Infeasible, Program
from cbwlc_torch.oracles.base import played

GOLDEN = (5**0.5 - 1) / 2
REPAIR_ROWS = (300, 3000, 20_000)
REPAIR_ARMS = 6
ROUNDING = 1e-10
SAFE_DEVIATIONS = 3.3  # a draw breaks a limit, and is made again, about once in 2,000 times
MOST_DRAWS = 100


@dataclass(frozen=True)
class Allocation:
    arm: Tensor  # [N]
    propensity: Tensor  # [N]
    totals: Tensor  # [M], predicted


def _slack_for_rounding(problem: Problem, outcomes: Tensor) -> np.ndarray:
    """Predicted use cannot hit a total exactly, so a floor and cap that meet get a row's leeway."""
    leeway = []
    for limit in problem.limits:
        column, pace = problem.column(limit), problem.pace(limit)
        width = min(
            (abs(pace - problem.pace(o)) for o in problem.opposites(limit)), default=math.inf
        )
        largest = (
            0.0 if problem.outcomes[column].prices else outcomes[..., column].abs().max().item()
        )
        leeway.append(max(0.0, largest - width * len(outcomes)) / 2)
    return np.array(leeway)


def _rounded(program: Program) -> tuple[Tensor, np.ndarray]:
    """Each row's arm under one of the optimum's policies, and the Lagrangian's slopes."""
    optimum = program.solve()
    policies = torch.stack([program.best_arms(slopes) for slopes in optimum.slopes]).numpy()
    # Rows that the policies treat alike stand together, so that each such group is split evenly.
    order, spread = np.lexsort(policies), np.empty(policies.shape[1])
    spread[order] = (np.arange(len(order)) * GOLDEN + 0.5) % 1
    which = np.searchsorted(optimum.weights.cumsum()[:-1], spread)
    prices = np.array(optimum.prices) * program.units / program.reward_unit
    return torch.from_numpy(
        policies[which, np.arange(len(which))]
    ), program.to_reward - prices @ program.to_loads


def _repaired(
    program: Program, arm: Tensor, slopes: np.ndarray, spare: np.ndarray, count: int
) -> Tensor | None:
    """The best change to `count` rows that uses at most `spare` more of each limit."""
    outcomes, available = program.population.outcomes, program.population.available
    scores = outcomes @ torch.from_numpy(slopes)
    if available is not None:
        scores.masked_fill_(~available, -math.inf)
    # Half are the rows closest to another arm; the rest are spread over the table.
    loss = scores.gather(1, arm[:, None])[:, 0] - scores.scatter(1, arm[:, None], -math.inf).amax(1)
    spread = (
        torch.linspace(0, len(arm) - 1, min(count, len(arm)), dtype=torch.float64).round().long()
    )
    rows = torch.cat([loss.topk(min(count // 2, len(arm)), largest=False).indices, spread]).unique()

    loads, scores = outcomes[rows] @ torch.from_numpy(program.to_loads.T), scores[rows]
    options = torch.zeros_like(scores, dtype=torch.bool).scatter_(1, arm[rows, None], True)
    options.scatter_(1, scores.topk(min(REPAIR_ARMS, scores.shape[1])).indices, True)
    options.scatter_(1, loads.masked_fill(scores.isinf()[..., None], math.inf).argmin(1), True)
    row, option = (options & scores.isfinite()).nonzero().T
    one_each = sparse.csr_array((np.ones(len(row)), (row.numpy(), np.arange(len(row)))))
    change = (loads - played(loads, arm[rows])[:, None])[row, option].T.numpy()
    rewards = outcomes[rows[row], option, 0].numpy() / program.reward_unit
    result = optimize.milp(
        -rewards,
        integrality=np.ones(len(row)),
        bounds=optimize.Bounds(0, 1),
        constraints=[
            optimize.LinearConstraint(one_each, 1, 1),
            optimize.LinearConstraint(change, ub=spare),
        ],
        options={"mip_rel_gap": 1e-3, "time_limit": 120},
    )
    if result.x is None:
        return None
    chosen = torch.from_numpy(result.x > 0.5)
    return arm.index_put((rows[row[chosen]],), option[chosen])


def _plan(problem: Problem, population: Population) -> Tensor:
    program, outcomes = Program(problem, population), population.outcomes
    arm, slopes = _rounded(program)
    room = (
        len(outcomes) * program.allowance + _slack_for_rounding(problem, outcomes) / program.units
    )

    def spare(arm: Tensor) -> np.ndarray:
        return np.asarray(room - program.to_loads @ played(outcomes, arm).sum(0).numpy())

    if not problem.limits:
        return arm
    for count in REPAIR_ROWS:
        for caution in (0.0, 1e-5):  # the solver's own tolerance can leave a hair too much
            mended = _repaired(program, arm, slopes, spare(arm) - caution, count)
            if mended is not None and (spare(mended) >= -ROUNDING * len(outcomes)).all():
                return mended
        if count >= len(outcomes):
            break
    raise Infeasible(
        f"No way was found to give {len(outcomes):,} whole rows arms that meet "
        f"{quoted(problem.limits)}. Leave more room between the bounds."
    )


def allocate(
    problem: Problem, population: Population, explore: float = 0.0, seed: int = 0
) -> Allocation:
    """The best arms for predicted outcomes in float64. Total bounds apply to these rows.

    With `explore`, that share of rows gets an available arm at random.
    """
    outcomes = population.outcomes
    problem = replace(problem, horizon=len(outcomes), budget_rounds=None)
    plan = _plan(problem, population)
    if not explore:
        return Allocation(plan, torch.ones_like(outcomes[:, 0, 0]), played(outcomes, plan).sum(0))

    offered = (
        torch.ones_like(outcomes[..., 0])
        if population.available is None
        else population.available.double()
    )
    uniform = offered / offered.sum(1, keepdim=True)
    at_random = (uniform[..., None] * outcomes).sum(1, keepdim=True)
    jumps = (uniform[..., None] * (outcomes - played(outcomes, plan)[:, None]).square()).sum((0, 1))
    margins = (
        SAFE_DEVIATIONS * (explore * jumps).sqrt() + 2 * outcomes.abs().amax((0, 1))
    ).tolist()
    # A learned resource squeezed between two bounds is kept in expectation only.
    sure = [
        c
        for c in problem.limits
        if problem.outcomes[problem.column(c)].prices or not problem.opposites(c)
    ]
    tighter = tuple(
        Limit(
            c.resource,
            c.kind,
            c.bound - c.sign * margins[problem.column(c)] / (len(plan) if c.is_mean else 1),
        )
        if c in sure
        else c
        for c in problem.limits
    )
    try:
        plan = _plan(
            replace(problem, limits=tighter),
            replace(population, outcomes=outcomes.lerp(at_random, explore)),
        )
    except CbwlcError as error:
        raise Infeasible(
            f"The limits leave no room to explore {explore:.1%} of {len(plan):,} rows. Explore "
            "less, or loosen them."
        ) from error
    chances = (explore * uniform).scatter_add(
        1, plan[:, None], torch.full_like(uniform[:, :1], 1 - explore)
    )
    generator = torch.Generator().manual_seed(seed)
    for _ in range(MOST_DRAWS):
        arm = torch.multinomial(chances, 1, generator=generator)
        totals = played(outcomes, arm).sum(0)
        if all(
            c.sign * (totals[problem.column(c)] - problem.pace(c) * len(plan)) <= 0 for c in sure
        ):
            return Allocation(arm[:, 0], chances.gather(1, arm)[:, 0], totals)
    raise Infeasible("No random draw kept the limits. Explore less, or loosen them.")
