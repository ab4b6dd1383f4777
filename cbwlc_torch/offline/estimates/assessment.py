"""What a log, or a full table, says about given choices for its rows."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.core.limits import GroupLimit, Limit
from cbwlc_torch.display import words
from cbwlc_torch.envs import LoggedEnv, Population
from cbwlc_torch.envs.files import FileEnv
from cbwlc_torch.envs.table import FullInformation
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.evaluation.cell_program import program_for
from cbwlc_torch.evaluation.constraints import Constraints
from cbwlc_torch.offline.estimates.audit import audit
from cbwlc_torch.offline.estimates.crossfit import CrossFit
from cbwlc_torch.offline.estimates.estimators import Estimate, effective_rows, estimates
from cbwlc_torch.offline.estimates.latest import latest
from cbwlc_torch.offline.estimates.out_of_fold import MOST_CELLS, OutOfFold
from cbwlc_torch.offline.estimates.policy_value import (
    Comparison,
    Planner,
    allowing_for,
    one_hot,
    plain,
)
from cbwlc_torch.offline.estimates.support import WORTH_A_WARNING, unsupported_share
from cbwlc_torch.oracles.base import played

FEW_ROWS = 100
FEW_EVENTS = 10
ROUNDING = 1e-9


def _verdict(limit: Limit, bound: float, use: Estimate) -> str:
    misses = [limit.sign * (end - bound) - ROUNDING * abs(bound) for end in (use.low, use.high)]
    return "kept" if max(misses) <= 0 else "broken" if min(misses) > 0 else "too close to call"


def _exact(value: float) -> Estimate:
    return Estimate(value, value, value)


def _group_verdict(
    env: FileEnv, limit: GroupLimit, chosen: Tensor, scores: np.ndarray, is_exact: bool
) -> str:
    """Broken if it is in some group, even allowing for how many there are; kept if it is in all."""
    groups, (names,) = env.groups_under([limit])
    assert groups is not None
    by_arm, by_candidate = groups[env.usable_rows, 0], groups.dim() == 3
    group = (by_arm.gather(1, chosen[:, None])[:, 0] if by_candidate else by_arm).numpy()
    never = set(names) - {names[number] for number in np.unique(group)}
    if by_candidate and limit.sign < 0 and any(limit.bound_for(name) > 0 for name in never):
        return "broken"
    found, order = set(), group.argsort(kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    design = env.design.select(env.usable_rows)
    for number, part in zip(np.unique(group), parts, strict=True):
        if not np.isfinite(bound := limit.bound_for(names[number])):
            continue
        use = Estimate.under(design.select(torch.from_numpy(part)), scores[part])
        use = use.stretched(0 if is_exact else 1 + np.log(len(parts)) / 6)
        is_telling = is_exact or len(part) >= FEW_ROWS
        found.add(
            _verdict(limit, bound / (1 if limit.is_mean else len(part)), use) if is_telling else ""
        )
    return "broken" if "broken" in found else "kept" if found <= {"kept"} else "too close to call"


def _verdicts(
    env: FileEnv,
    limits: Sequence[Limit],
    chosen: Tensor,
    uses: Sequence[Estimate],
    scores: np.ndarray,
    unsupported: float = 0.0,
) -> list[dict[str, Any]]:
    """From each outcome's estimate, and each row's score [n, M]."""
    columns = {outcome.name: m for m, outcome in enumerate(env.problem.outcomes)}
    verdicts = []
    for limit in limits:
        bound, verdict = limit.per_round(len(scores)), "not in the log"
        column = columns.get(limit.resource)
        if column is not None and isinstance(limit, GroupLimit):
            is_exact = uses[column].low == uses[column].high
            verdict = _group_verdict(env, limit, chosen, scores[:, column], is_exact)
            if not is_exact and unsupported > WORTH_A_WARNING:  # those rows may be any group's
                verdict = "too close to call"
        elif column is not None:
            verdict = _verdict(limit, bound, uses[column])
        verdicts.append(
            limit.described()
            | {"bound_per_round": bound if np.isfinite(bound) else None, "verdict": verdict}
            | ({"bounds": dict(named)} if (named := getattr(limit, "named", ())) else {})
        )
    return verdicts


def _result(
    env: FileEnv, chosen: Tensor, found: Sequence[dict[str, Estimate]], **more: Any
) -> dict[str, Any]:
    problem, rows = env.problem, len(env.usable_rows)
    reward, *uses = ({name: asdict(e) for name, e in outcome.items()} for outcome in found)
    counts = chosen.bincount(minlength=len(problem.arms)).tolist()
    return {
        "proved": words.is_proved(more),
        "reward": reward,
        "resources": {r.name: use for r, use in zip(problem.resources, uses, strict=True)},
        "rows": rows,
        "rows_dropped": env.table.rows - rows,
        "arms": dict(zip(problem.arms, counts, strict=True)),
        **more,
    }


def _within(env: FileEnv, limits: Sequence[Limit]) -> tuple[Any, Tensor | None]:
    """The env's problem under those of `limits` that it can measure, and its rows' groups."""
    names = [outcome.name for outcome in env.problem.outcomes]
    measured, rows = [c for c in limits if c.resource in names], len(env.usable_rows)
    try:
        problem = env.problem.with_limits(measured, rows)
    except CbwlcError:  # they contradict each other, so there is no mix to compare with
        problem = env.problem.with_limits([], rows)
    groups = env.groups_under(problem.group_limits)[0]
    return problem, None if groups is None else groups[env.usable_rows]


def doubts_if_blind(weights: np.ndarray, rewards: Tensor, unsupported: float) -> list[str]:
    """A doubt, if the log says little about a policy with these importance `weights`.

    `unsupported` is the share of rows in which the log could hardly have played the policy's arm.
    """
    if unsupported > WORTH_A_WARNING:
        warn(
            f"In about {unsupported:.0%} of its rows, the log had next to no chance of playing the "
            "policy's arm. The intervals are widened to allow for any outcome there."
        )
    size = effective_rows(weights) if weights.any() else 0
    events = int((rewards != rewards.median()).numpy()[weights > 0].sum())
    is_little = size < FEW_ROWS or (events < FEW_EVENTS and bool(rewards.min() < rewards.max()))
    doubt = (
        f"The log tells little about this policy: {size:,.0f} effective rows, and {events:,} "
        "matching rows whose reward is not the usual one. The intervals may be too narrow."
    )
    return [doubt] * is_little


def _beside_the_mix(
    log: LoggedEnv,
    fit: CrossFit,
    chosen: Tensor,
    limits: Sequence[Limit],
    unsupported: float,
    shared: bool,
) -> tuple[dict[str, Any], list[str]]:
    """On all rows, or on a sample where all arms' outcomes would not fit in memory."""
    problem, groups = _within(log, limits)
    some = fit.shuffled[: max(FEW_ROWS, MOST_CELLS // len(problem.arms) // len(problem.outcomes))]
    rows = log.usable_rows[some]
    held_out = OutOfFold.of(log, rows, fit.every_arm(some), fit.fold[some])
    held_out = replace(held_out, groups=None if groups is None else groups[some])
    planner, shares = Planner(problem, held_out), one_hot(chosen[some], len(problem.arms))
    found = Comparison.of(held_out, shares, mix := planner.mix(), shared=shared)
    found = found.also_against(held_out, shares, planner.mix_in_hindsight())
    blind, (low, high) = unsupported_share(log, rows, mix.shares), problem.reward.known_range("")
    gain = allowing_for(found.gain, (unsupported + blind) / 2, (low - high, high - low))
    context_free = allowing_for(found.context_free, blind, (low, high))
    is_comparable = len(problem.every_limit) == len(limits)
    if not is_comparable:
        return {"context_free": None, "gain": None}, []
    lately, doubts = latest(log, rows, held_out, shares, mix)
    return {"context_free": plain(context_free), "gain": plain(gain)} | lately, doubts


def assess(
    log: LoggedEnv,
    chosen: Tensor,
    limits: Sequence[Limit],
    aimed: Sequence[Limit] | None = None,
    is_cross_fitted: bool = False,
) -> dict[str, Any]:
    """Estimates per round for playing `chosen` on the log's usable rows.

    The fixed mix gets the bounds that the plan `aimed` at. If it `is_cross_fitted`, some rows' arms
    were learned from others of these rows.
    """
    rows, problem = log.usable_rows, log.problem
    logged, outcomes = log.logged_arm[rows], log.outcomes[rows]
    weights = ((logged == chosen) / log.chance[rows]).numpy()
    if not weights.any():
        raise CbwlcError(f"{log.table.source}: in no row did the log play the policy's arm.")
    design, is_estimated = log.design.select(rows), log.propensity == "estimate"
    played_rounds = len(problem.arms), logged, log.to_learn(rows)
    fit = CrossFit(log.contexts, rows, *played_rounds, design, with_trees=is_estimated)
    at_logged, at_chosen = (
        log.completed(rows, arm, fit.at(arm)).numpy() for arm in (logged, chosen)
    )
    scores = at_chosen + weights[:, None] * (outcomes.numpy() - at_logged)
    unsupported, found = unsupported_share(log, rows, chosen), []
    for column, outcome in enumerate(problem.outcomes):
        values = outcomes[:, column].numpy()
        own = estimates(weights, values, at_logged[:, column], at_chosen[:, column], design)
        if outcome.is_learned:
            own["dr"] = Estimate.under(design, scores[:, column])
            own = {name: allowing_for(e, unsupported, values) or e for name, e in own.items()}
        else:  # the choices fix this total; there is nothing to estimate
            own |= dict.fromkeys(("dm", "dr"), _exact(own["dm"].mean))
        found.append(own | {"logging": Estimate.under(design, values, is_cautious=False)})
    beside, faded = _beside_the_mix(log, fit, chosen, aimed or limits, unsupported, is_cross_fitted)
    return _result(
        log,
        chosen,
        found,
        effective_rows=effective_rows(weights),
        limits=_verdicts(
            log, limits, chosen, [outcome["dr"] for outcome in found], scores, unsupported
        ),
        unsupported=unsupported,
        doubts=audit(log, *doubts_if_blind(weights, outcomes[:, 0], unsupported), *faded),
        cluster=log.grouped_by,
        **beside,
    )


def assess_table(env: FullInformation, chosen: Tensor, limits: Sequence[Limit]) -> dict[str, Any]:
    """The same where every arm's outcome is known. The figures are exact for these rows; the
    intervals of the reward and the gain say how other rows like them could differ."""
    rows, (problem, groups) = env.usable_rows, _within(env, limits)
    outcomes, available = env.outcomes_of(rows), None if env.mask is None else env.mask[rows]
    scores = played(outcomes, chosen).numpy()
    offers = torch.ones_like(outcomes[..., :1]) if available is None else available[..., None]
    means = (outcomes * offers).sum(0) / offers.sum(0).clamp(min=1)
    population = Population(means.expand_as(outcomes), available, groups)
    mix = program_for(Constraints(problem, population), population).solve()
    fixed = (mix.shares * outcomes[..., 0]).sum(1).numpy()
    is_comparable = not len(mix.missed) and len(problem.every_limit) == len(limits)
    uses = [_exact(float(column.mean())) for column in scores.T]
    # `dr` is there too, so that one reader serves logs and tables.
    found = [dict.fromkeys(("exact", "dr"), use) for use in uses]
    return _result(
        env,
        chosen,
        found,
        effective_rows=float(len(rows)),
        limits=_verdicts(env, limits, chosen, uses, scores),
        unsupported=0.0,
        doubts=[],
        context_free=plain(_exact(float(fixed.mean())) if is_comparable else None),
        gain=plain(Estimate.mean_of(scores[:, 0] - fixed) if is_comparable else None),
    )
