"""One arm for each of a batch of rows, so that the totals keep the limits.

The linear program gives a mix of a few policies. The rows are shared out among those, and a small
integer program mends what the rounding broke.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import optimize, sparse
from scipy.special import ndtri
from torch import Tensor

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.core.problem import Outcome, Problem
from cbwlc_torch.envs import Population
from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.evaluation import highs
from cbwlc_torch.evaluation.cell_program import program_for
from cbwlc_torch.evaluation.constraints import ONCE_A_PAGE, Constraints
from cbwlc_torch.evaluation.program import Infeasible, Program
from cbwlc_torch.oracles.base import played

GOLDEN = (5**0.5 - 1) / 2
REPAIR_ROWS = (300, 3000, 20_000)
ROWS_A_GROUP = 6  # at the least, in the first repair
REPAIR_ARMS = 6
# The integer program stops this near its optimum: within GAP of all rows' reward, and WIDEST_GAP of
# the changed rows'. Where arms nearly tie, proving a smaller gap can take minutes.
GAP, WIDEST_GAP = 1e-3, 0.02
# Under many constraints even that gap takes minutes to prove, so the search has this much work. A
# node costs about the options times the constraints squared.
SEARCH_WORK = 10**6
ROUNDING = 1e-10
CHANCE_OF_REDRAW = 1 / 2000  # for each limit; a redraw biases the propensities by about this
MOST_DRAWS = 100

ByGroup = dict[str, dict[str, dict[str, float]]]  # by limit and group: `used` and `bound`
# How far to keep clear of a limit, in total, in groups of these sizes.
Clearance = Callable[[Limit, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Allocation:
    """Each row's arm and the chance that it had, and what those arms should bring in all."""

    arm: Tensor  # [N]
    propensity: Tensor  # [N]
    expected: Tensor  # [N, M]

    @property
    def totals(self) -> Tensor:
        return self.expected.sum(0)

    def by_group(self, problem: Problem, population: Population) -> ByGroup:
        found: ByGroup = {}
        for place, limit in enumerate(problem.group_limits):
            assert population.groups is not None and population.group_names
            groups, names = population.groups[:, place], population.group_names[place]
            own = (
                groups if groups.dim() == 1 else played(groups[..., None], self.arm)[:, 0]
            ).numpy()
            rows = np.bincount(own, minlength=len(names))
            used = np.bincount(own, self.expected[:, problem.column(limit)].numpy(), len(names))
            used = used / rows.clip(1) if limit.is_mean else used
            found[limit.name] = {
                name: {"used": amount, "bound": limit.bound_for(name)}
                for name, amount in zip(names, used.tolist(), strict=True)
                if math.isfinite(limit.bound_for(name))
            }
        return found


def _gaps_to_opposites(constraints: Constraints) -> np.ndarray:
    """[C]: the room between a constraint and the one on the other side of its use, or infinity."""
    gaps = np.full(len(constraints.room), math.inf)
    kinds = [(c.resource, getattr(c, "per", None)) for c in constraints.limits]
    for own, limit in enumerate(constraints.limits):
        for other, opposite in enumerate(constraints.limits):
            if kinds[own] == kinds[other] and limit.sign != opposite.sign:
                mine, theirs = constraints.owner == own, constraints.owner == other
                gaps[mine] = constraints.room[mine] + constraints.room[theirs]
    return gaps


def _is_exact(constraints: Constraints) -> np.ndarray:
    problem = constraints.problem
    exact = [bool(problem.outcomes[problem.column(c)].prices) for c in constraints.limits]
    return np.array(exact, bool)[constraints.owner]


def _leeway(constraints: Constraints, outcomes: Tensor) -> np.ndarray:
    """Extra room where a cap and a floor are less than one row's use apart.

    Whole rows whose use differs could not otherwise give a total between the two.
    """
    largest = np.abs(constraints.to_loads) @ outcomes.abs().amax((0, 1)).numpy()
    leeway = (largest[constraints.owner] - _gaps_to_opposites(constraints)).clip(0) / 2
    return leeway * ~_is_exact(constraints)  # type: ignore[no-any-return]


def spread_over(keys: np.ndarray) -> np.ndarray:
    """A number in [0, 1) for each row, so that the rows with equal `keys` cover it evenly."""
    order, spread = np.lexsort(keys), np.empty(keys.shape[1])
    spread[order] = (np.arange(len(order)) * GOLDEN + 0.5) % 1
    return spread


def _rounded(
    constraints: Constraints, population: Population, room: np.ndarray
) -> tuple[Tensor, Tensor]:
    """Each row's arm under one of the optimum's policies, and every arm's Lagrangian."""
    if constraints.problem.group_limits:
        solution = program_for(constraints, population).solve_or_refuse(room)
        shares = solution.shares.numpy()
        spread = spread_over(
            np.stack([shares.max(1), shares.argmax(1), *constraints.index.T[::-1]])
        )
        arm = (shares.cumsum(1) > spread[:, None] * shares.sum(1, keepdims=True)).argmax(1)
        return torch.from_numpy(arm), solution.scores
    program = Program(constraints.problem, population)
    program.allowance = room * constraints.units / program.units / constraints.count
    optimum = program.solve()
    policies = torch.stack([program.best_arms(slopes) for slopes in optimum.slopes]).numpy()
    which = np.searchsorted(optimum.weights.cumsum()[:-1], spread_over(policies))
    prices = np.array(optimum.prices) * program.units / program.reward_unit
    scores = population.outcomes @ torch.from_numpy(program.to_reward - prices @ program.to_loads)
    if population.available is not None:
        scores.masked_fill_(~population.available, -math.inf)
    return torch.from_numpy(policies[which, np.arange(len(which))]), scores


def _rows_to_change(constraints: Constraints, arm: Tensor, scores: Tensor, count: int) -> Tensor:
    """In each group, some rows that are closest to another arm, and some spread over the rest."""
    loss = scores.gather(1, arm[:, None])[:, 0] - scores.scatter(1, arm[:, None], -math.inf).amax(1)
    by_loss, chosen = loss.argsort(stable=True).numpy(), np.zeros(len(arm), bool)
    played_in = constraints.by_arm[np.arange(len(arm)), arm.numpy() * constraints.by_candidate]
    first = max(0, len(constraints.problem.limits) - 1)
    for limit, group in zip(constraints.limits[first:], played_in.T[first:], strict=True):
        if limit is ONCE_A_PAGE:  # only the pages that have a repeat need mending
            chosen |= (np.bincount(group)[group] > 1) & (constraints.group[group] > 0)
            continue
        order = by_loss[group[by_loss].argsort(kind="stable")]
        _, starts, sizes = np.unique(group[order], return_index=True, return_counts=True)
        place, size = np.arange(len(arm)) - starts.repeat(sizes), sizes.repeat(sizes)
        each = max(count // len(sizes), ROWS_A_GROUP * count // REPAIR_ROWS[0]) // 2
        chosen[order[(place < each) | (place * each % size < each)]] = True
    return torch.from_numpy(np.flatnonzero(chosen))


def _topped_up(
    is_chosen: np.ndarray, row: np.ndarray, rewards: np.ndarray, uses: Any, spare: np.ndarray
) -> np.ndarray:
    """Each row's option, after the single changes that pay and still fit.

    The solver stops once it is near the best, and that can leave a whole row's budget unused.
    """
    chosen = np.flatnonzero(is_chosen)
    gain, extra = rewards - rewards[chosen[row]], (uses - uses[:, chosen[row]]).tocsc()
    spare, is_changed = spare - uses @ is_chosen.astype(float), np.zeros(len(chosen), bool)
    for option in np.argsort(-gain, kind="stable")[: (gain > 0).sum()]:
        entries = slice(*extra.indptr[option : option + 2])
        places, more = extra.indices[entries], extra.data[entries]
        if not is_changed[row[option]] and (more <= spare[places]).all():
            spare[places] -= more
            chosen[row[option]], is_changed[row[option]] = option, True
    return chosen


def _repaired(
    constraints: Constraints,
    outcomes: Tensor,
    arm: Tensor,
    scores: Tensor,
    rows: Tensor,
    spare: np.ndarray,
) -> Tensor | None:
    """The best change to `rows` that uses at most `spare` more of each constraint."""
    if not len(rows):
        return arm
    outcomes, scores = outcomes[rows], scores[rows]
    loads = outcomes @ torch.from_numpy(constraints.to_loads.T)
    options = torch.zeros_like(scores, dtype=torch.bool).scatter_(1, arm[rows, None], True)
    options.scatter_(1, scores.topk(min(REPAIR_ARMS, scores.shape[1])).indices, True)
    options.scatter_(1, loads.masked_fill(scores.isinf()[..., None], math.inf).argmin(1), True)
    row, option = (options & scores.isfinite()).nonzero().T
    one_each = sparse.csr_array((np.ones(len(row)), (row.numpy(), np.arange(len(row)))))
    places, before = rows[row].numpy(), arm[rows][row]
    new, old = (
        constraints.matrix(places, a.numpy(), outcomes[row, a].numpy()) for a in (option, before)
    )
    rewards = outcomes[row, option, 0].numpy()
    uses = sparse.csc_array(new - old)
    found = highs.integer_program(
        -rewards / (np.abs(rewards).mean() or 1.0),
        min(GAP * len(arm) / len(rows), WIDEST_GAP),
        max(1, SEARCH_WORK // (len(rewards) * len(spare) ** 2)),
        optimize.LinearConstraint(one_each, 1, 1),
        optimize.LinearConstraint(uses, ub=spare),
    )
    if found is None:
        return None
    chosen = torch.from_numpy(_topped_up(found > 0.5, row.numpy(), rewards, uses, spare))
    return arm.index_put((rows[row[chosen]],), option[chosen])


def _plan(constraints: Constraints, population: Population, room: np.ndarray) -> Tensor:
    outcomes = population.outcomes
    arm, scores = _rounded(constraints, population, room)
    if not constraints.limits:
        return arm
    room = room + _leeway(constraints, outcomes)

    def spare(arm: Tensor) -> np.ndarray:
        return room - constraints.loads(played(outcomes, arm), arm)  # type: ignore[no-any-return]

    for count in REPAIR_ROWS:
        rows = _rows_to_change(constraints, arm, scores, count)
        for caution in (0.0, 1e-5):  # the solver's own tolerance can leave a hair too much
            mended = _repaired(constraints, outcomes, arm, scores, rows, spare(arm) - caution)
            if mended is not None and (spare(mended) >= -ROUNDING * constraints.sizes).all():
                return mended
        if len(rows) == len(outcomes):
            break
    raise Infeasible(
        f"No way was found to give {len(outcomes):,} whole rows arms that meet "
        f"{quoted(constraints.limits)}. Leave more room between the bounds."
    )


def _room(constraints: Constraints, clearance: Clearance | None) -> np.ndarray:
    """A cap is never moved below zero, where using nothing would be sure to keep it."""
    room = constraints.room.copy()
    for position, limit in enumerate(constraints.limits):
        if clearance is None or limit is ONCE_A_PAGE:
            continue
        own = constraints.owner == position
        tighter = room[own] - clearance(limit, constraints.sizes[own]) / constraints.units[position]
        room[own] = tighter.clip(0) if limit.sign > 0 and limit.least_bound > 0 else tighter
    return room


def _once_a_page(problem: Problem, population: Population) -> tuple[Problem, Population]:
    """The population's `repeats` as one more resource, with a cap for each of their numbers."""
    repeats, groups = population.repeats, population.groups
    assert repeats is not None
    slots, every = Outcome(ONCE_A_PAGE.resource, 0, 1, known=True), [repeats[:, None]]
    if groups is not None:
        every.insert(0, groups.view(*groups.shape[:2], -1).expand(-1, -1, repeats.shape[1]))
    problem = replace(
        problem,
        resources=(*problem.resources, slots),
        group_limits=(*problem.group_limits, ONCE_A_PAGE),
        candidate_features=problem.candidate_features or 1,
        arm_features=None,
    )
    outcomes = torch.cat([population.outcomes, (repeats > 0)[..., None]], 2)
    names = [*population.group_names, ["some candidate"] * (int(repeats.max()) + 1)]
    return problem, Population(outcomes, population.available, torch.cat(every, 1), names)


def allocate(
    problem: Problem,
    population: Population,
    explore: float = 0.0,
    seed: int = 0,
    clearance: Clearance | None = None,
) -> Allocation:
    """The best arms for predicted outcomes in float64. Total bounds apply to these rows.

    With `explore`, that share of rows gets an available arm at random.
    """
    outcomes = population.outcomes
    if population.repeats is not None:
        problem, population = _once_a_page(problem, population)
    constraints = Constraints(problem.with_limits(problem.every_limit, len(outcomes)), population)
    room = _room(constraints, clearance)
    plan = _plan(constraints, population, room)
    if explore:
        return _explored(constraints, population, room, plan, explore, seed)
    return Allocation(plan, torch.ones_like(outcomes[:, 0, 0]), played(outcomes, plan))


def _explored(
    constraints: Constraints,
    population: Population,
    room: np.ndarray,
    plan: Tensor,
    explore: float,
    seed: int,
) -> Allocation:
    outcomes, available = population.outcomes, population.available
    offered = torch.ones_like(outcomes[..., 0]) if available is None else available.double()
    uniform = offered / offered.sum(1, keepdim=True)
    at_random = (uniform[..., None] * outcomes).sum(1, keepdim=True)
    planned = played(outcomes, plan)
    if constraints.by_candidate:  # a random arm adds to its own group, and takes from the plan's
        jumps = abs(constraints.expected_loads(outcomes.square(), uniform))
        jumps += abs(constraints.loads(planned.square(), plan))
    else:
        jumps = abs(constraints.expected_loads((outcomes - planned[:, None]).square(), uniform))
    owner = constraints.owner
    variance = explore * jumps / constraints.units[owner]
    largest = np.abs(constraints.to_loads) @ outcomes.abs().amax((0, 1)).numpy()
    deviations = -ndtri(CHANCE_OF_REDRAW / np.bincount(owner, minlength=1)[owner])
    # A learned resource squeezed between two bounds is kept in expectation only.
    is_sure = _is_exact(constraints) | np.isinf(_gaps_to_opposites(constraints))
    tighter = room - is_sure * (deviations * np.sqrt(variance) + 2 * largest[owner])
    try:
        if constraints.by_candidate:
            rest = (tighter - explore * constraints.expected_loads(outcomes, uniform)) / (
                1 - explore or 1
            )
            plan = _plan(constraints, population, rest) if explore < 1 else plan
        else:
            mixed = replace(population, outcomes=outcomes.lerp(at_random, explore))
            plan = _plan(constraints, mixed, tighter)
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
        chosen = played(outcomes, arm)
        if (constraints.loads(chosen, arm[:, 0]) <= room)[is_sure].all():
            return Allocation(arm[:, 0], chances.gather(1, arm)[:, 0], chosen)
    raise Infeasible("No random draw kept the limits. Explore less, or loosen them.")
