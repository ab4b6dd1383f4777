"""What the best policy and the best context-free mix would earn on an env."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs import Env, Population
from cbwlc_torch.evaluation.cell_program import CellProgram, program_for
from cbwlc_torch.evaluation.constraints import Constraints
from cbwlc_torch.evaluation.program import Infeasible, Optimum, Program


@dataclass(frozen=True)
class Benchmarks:
    """What a run is compared with. A figure that is not known is None.

    - `optimum`: the best policy's reward a round. Over a switching env it is the pacing benchmark.
    - `optimum_kind`: `expected`, `clairvoyant` or `pacing`, as the env says.
    - `context_free`: the reward a round of the best fixed mix of arms.
    - `margin`: Slater's zeta, the largest share by which some policy keeps every limit.
    - `prices`: for each limit, the reward that one more unit of its resource would bring.
    """

    optimum: float | None = None
    optimum_kind: str | None = None
    context_free: float | None = None
    margin: float | None = None
    prices: tuple[float, ...] | None = None
    ends: tuple[int, ...] = ()  # of the stationary stretches
    totals: tuple[float, ...] = ()  # the optimum's reward up to each of those ends

    def earned_by(self, rounds: float) -> float | None:
        """The optimum's total reward over the first `rounds` rounds."""
        if self.optimum is None:
            return None
        return float(np.interp(rounds, (0, *self.ends), (0.0, *self.totals)))


def context_free(
    problem: Problem, population: Population, may_skip: bool = False
) -> Optimum | None:
    """The best fixed mix of arms; None if none keeps the limits or the arms on offer vary."""
    if population.available is not None and not population.available.all():
        return None
    means = population.outcomes.mean(0, keepdim=True, dtype=torch.float64)
    try:
        return Program(problem, Population(means), may_skip).solve()
    except Infeasible:
        return None


def check_known_prices(problem: Problem, available: torch.Tensor | None = None) -> None:
    """Raise `Infeasible` if no mix of arms meets the limits on resources with price lists."""
    limits = tuple(c for c in problem.limits if problem.outcomes[problem.column(c)].prices)
    if limits:
        columns = [outcome.prices or (0.0,) * len(problem.arms) for outcome in problem.outcomes]
        prices = torch.tensor(columns, dtype=torch.float64).T[None]
        population = Population(
            prices.expand(1 if available is None else len(available), -1, -1), available
        )
        Program(replace(problem, limits=limits), population).solve()


def _within_groups(env: Env, population: Population, may_skip: bool) -> Benchmarks:
    """The mix may differ between groups. Where a hard stop would have to come, neither is known."""
    constraints = Constraints(env.problem, population)
    program = program_for(constraints, population)
    best = program.solve() if may_skip else program.solve_or_refuse()
    if len(best.missed):
        return Benchmarks()
    mix = None
    if isinstance(program, CellProgram) and population.available is None:
        means = torch.zeros(len(program.first), *population.outcomes.shape[1:], dtype=torch.float64)
        means.index_add_(0, program.cell, population.outcomes)
        means /= program.cell.bincount()[:, None, None]
        mix = CellProgram(constraints, replace(population, outcomes=means[program.cell])).solve()
    return Benchmarks(
        optimum=best.value,
        optimum_kind=env.optimum_kind,
        context_free=None if mix is None or len(mix.missed) else mix.value,
        ends=(env.length,),
        totals=(env.length * best.value,),
    )


def benchmarks(env: Env, may_skip: bool = False) -> Benchmarks:
    """Solve the env's linear programs. Raises `Infeasible` where that can be known beforehand.

    With `may_skip`, a policy may leave rounds unplayed, as a hard stop does.
    """
    problem, stretches = env.problem, env.stretches()
    if not stretches:
        if not may_skip:
            check_known_prices(problem)
        return Benchmarks()
    if problem.group_limits:
        return _within_groups(env, stretches[0][1], may_skip)
    solved = {}
    for population in {id(p): p for _, p in stretches}.values():
        program = Program(problem, population, may_skip)
        solved[id(population)] = (
            program.solve(),
            program.margin(),
            context_free(problem, population, may_skip),
        )
    rounds = np.array([count for count, _ in stretches])
    optima, margins, mixes = zip(*(solved[id(p)] for _, p in stretches), strict=True)
    totals = np.cumsum(rounds * [optimum.value for optimum in optima])
    mix = None if None in mixes else float(rounds @ [mix.value for mix in mixes] / rounds.sum())
    return Benchmarks(
        optimum=float(totals[-1] / rounds.sum()),
        optimum_kind=env.optimum_kind,
        context_free=mix,
        margin=None if None in margins else min(margins),
        prices=optima[0].prices if len(solved) == 1 else None,
        ends=tuple(np.cumsum(rounds).tolist()),
        totals=tuple(totals.tolist()),
    )
