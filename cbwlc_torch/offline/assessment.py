"""What a log says about given choices for its rows."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from cbwlc_torch.core.limits import Limit
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.offline.crossfit import cross_fitted
from cbwlc_torch.offline.estimators import Estimate, effective_rows, estimates

FEW_ROWS = 100
FEW_EVENTS = 10
ROUNDING = 1e-9


def _verdict(limit: Limit, bound: float, use: Estimate | None) -> str:
    if use is None:
        return "not in the log"
    misses = [limit.sign * (end - bound) - ROUNDING * abs(bound) for end in (use.low, use.high)]
    return "kept" if max(misses) <= 0 else "broken" if min(misses) > 0 else "too close to call"


def assess(log: LoggedEnv, chosen: Tensor, limits: Sequence[Limit]) -> dict[str, Any]:
    """Estimates per round for playing `chosen` on the log's usable rows."""
    rows, problem = log.usable_rows, log.problem
    logged, outcomes = log.logged_arm[rows], log.outcomes[rows]
    weights = ((logged == chosen) / log.chance[rows]).numpy()
    if not weights.any():
        raise CbwlcError(f"{log.table.source}: in no row did the log play the policy's arm.")
    fitted = cross_fitted(log.contexts, rows, len(problem.arms), logged, chosen, outcomes)
    found = []
    for column, outcome in enumerate(problem.outcomes):
        values = outcomes[:, column].numpy()
        found.append(estimates(weights, values, *(fit[:, column].numpy() for fit in fitted)))
        found[-1]["logging"] = Estimate.mean_of(values)
        if outcome.prices:  # the choices fix this total; there is nothing to estimate
            exact = torch.tensor(outcome.prices, dtype=torch.float64)[chosen].mean().item()
            found[-1] |= dict.fromkeys(("dm", "dr"), Estimate(exact, exact, exact))

    size, rewards = effective_rows(weights), outcomes[:, 0]
    events = int((rewards != rewards.median()).numpy()[weights > 0].sum())
    if size < FEW_ROWS or (events < FEW_EVENTS and rewards.min() < rewards.max()):
        warn(
            f"The log tells little about this policy: {size:,.0f} effective rows, and {events:,} "
            "matching rows whose reward is not the usual one. The intervals may be too narrow."
        )
    uses = {resource.name: use for resource, use in zip(problem.resources, found[1:], strict=True)}
    verdicts = []
    for limit in limits:
        bound, use = limit.per_round(len(rows)), uses.get(limit.resource, {}).get("dr")
        verdicts.append(
            asdict(limit) | {"bound_per_round": bound, "verdict": _verdict(limit, bound, use)}
        )
    counts = chosen.bincount(minlength=len(problem.arms)).tolist()
    return {
        "reward": {name: asdict(estimate) for name, estimate in found[0].items()},
        "resources": {r: {name: asdict(e) for name, e in use.items()} for r, use in uses.items()},
        "effective_rows": size,
        "rows": len(rows),
        "rows_dropped": log.table.rows - len(rows),
        "limits": verdicts,
        "arms": dict(zip(problem.arms, counts, strict=True)),
    }
