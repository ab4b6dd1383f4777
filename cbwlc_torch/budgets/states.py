"""The one word for how a limit stands, in a run's summary and in a live bandit."""

from cbwlc_torch.core.limits import Limit

ON_COURSE, AT_RISK, EXHAUSTED, BROKEN, KEPT = "on_course", "at_risk", "exhausted", "broken", "kept"
ROUNDING = 1e-9
FORECAST_MARGIN = 0.1  # pacing makes up for a forecast that misses the bound by less


def is_past(limit: Limit, used: float, bound: float, margin: float = ROUNDING) -> bool:
    """Whether `used` is on the wrong side of `bound`, by more than that share of it."""
    return limit.sign * (used - bound) > margin * max(abs(bound), abs(used))


def state_of(
    limit: Limit,
    used: float,
    bound: float,
    held: float = 0.0,
    forecast: float | None = None,
    is_refusing: bool = False,
) -> str:
    """In the bound's own terms. `used` counts what is `held`. An ended period has no `forecast`.

    >>> cap = Limit("usd", "at_most", 10)
    >>> [state_of(cap, 4, 10, forecast=end) for end in (9, 15, None)]
    ['on_course', 'at_risk', 'kept']
    >>> [state_of(cap, 12, 10, held, forecast=12) for held in (5, 2, 0)]
    ['at_risk', 'exhausted', 'broken']
    """
    if forecast is None:
        return BROKEN if is_past(limit, used, bound) else KEPT
    is_total_cap = limit.sign > 0 and not limit.is_mean  # the others can still recover
    if is_total_cap and is_past(limit, used - held, bound):
        return BROKEN
    if is_refusing or (is_total_cap and 0 < bound <= used - held):
        return EXHAUSTED
    is_overdrawn = is_total_cap and is_past(limit, used, bound)
    return (
        AT_RISK if is_overdrawn or is_past(limit, forecast, bound, FORECAST_MARGIN) else ON_COURSE
    )
