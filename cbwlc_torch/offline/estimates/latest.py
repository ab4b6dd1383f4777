"""Whether a gain still holds on a log's latest rows."""

import math
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

from torch import Tensor

from cbwlc_torch.display import words
from cbwlc_torch.envs import LoggedEnv
from cbwlc_torch.evaluation.cell_program import Solution
from cbwlc_torch.offline.estimates.estimators import Z
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.estimates.policy_value import Comparison
from cbwlc_torch.tables.arm_columns import logged_time

LATEST_SHARE = 0.25  # of the rows
FEWEST_UNITS = 10  # rows or clusters, on either side
HURDLE = 2.576  # standard errors: one steady log in 200 seems to have faded


def latest(
    log: LoggedEnv, rows: Tensor, held_out: OutOfFold, shares: Tensor, mix: Solution
) -> tuple[dict[str, Any], list[str]]:
    """The summary's entry `latest` for the policy `shares`, if there is one, and its doubts."""
    if log.times is None or log.time_column is None:
        return {}, []
    times = log.times[rows]
    cut = times.kthvalue(1 + int((1 - LATEST_SHARE) * len(rows))).values
    is_late = times >= cut if cut > times.min() else times > cut  # rows of one time stay together
    found = []
    for own in (~is_late, is_late):
        part = held_out.select(own)
        if not len(part) or len(part.design.totals(part.chance.numpy())) < FEWEST_UNITS:
            return {}, []
        fixed = replace(mix, shares=mix.shares[own])
        found.append(Comparison.of(part, shares[own], fixed, shared=False))
    since = log.table.text(log.time_column)[int(rows[is_late][times[is_late].argmin()])]
    if log.time_column in logged_time(log.table) and since.replace(".", "", 1).isdigit():
        # A bandit's own log has Unix seconds.
        since = f"{datetime.fromtimestamp(float(since), UTC):%Y-%m-%d %H:%M:%S} UTC"
    since = since.removesuffix(".000000").removesuffix(" 00:00:00")
    entry = found[1].figures(log.problem) | {"since": since, "rows": int(is_late.sum())}
    entry |= {"column": log.time_column, "agrees": True}
    before, now = found[0].gain, found[1].gain
    if before is None or now is None:
        return {"latest": entry}, []
    noise = math.hypot(before.high - before.low, now.high - now.low) / 2 / Z
    entry["agrees"] = abs(now.mean - before.mean) <= HURDLE * noise + 1e-12
    has_faded = not entry["agrees"] and now.low <= 0 < before.low
    doubt = (
        f"The policy gains {words.with_interval(asdict(before))} on the rows before {since}, and "
        f"{words.with_interval(asdict(now))} on those since. The world may have changed. For the "
        "future, go by the second figure."
    )
    return {"latest": entry}, [doubt] * has_faded
