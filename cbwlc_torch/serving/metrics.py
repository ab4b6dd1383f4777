"""Prometheus' metrics. All but the latency come from the store, so all workers agree."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import prometheus_client
from prometheus_client import CollectorRegistry, Histogram, multiprocess
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cbwlc_torch.budgets.states import AT_RISK, BROKEN, EXHAUSTED, ON_COURSE
from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.live import monitoring
from cbwlc_torch.live.bandit import Bandit

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
SHARED_FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)
OF_A_LIMIT = ("resource", "kind", "period", "per", "threshold", "place")
STATES = ON_COURSE, AT_RISK, EXHAUSTED, BROKEN
# Each with its labels beside the bandit. Under `per`, a limit's figures are its worst group's.
FAMILIES = {
    "store_up": ("Whether the store answered", ()),
    "limit_used": ("Use against a limit, with what waiting choices hold", OF_A_LIMIT),
    "limit_held": ("What of that is only held", OF_A_LIMIT),
    "limit_forecast": ("The use to expect by the period's end", OF_A_LIMIT),
    "limit_state": ("1 for the state that the limit is in", (*OF_A_LIMIT, "state")),
    "limit_bound": ("The limit's bound", OF_A_LIMIT),
    "limit_pace": ("What an even pace would have used by now", OF_A_LIMIT),
    "limit_price": ("What one unit of the resource costs in reward", OF_A_LIMIT),
    "limit_groups": ("The groups that the period has seen", OF_A_LIMIT),
    "limit_groups_broken": ("The groups in which the limit is broken", OF_A_LIMIT),
    "used": ("Reported use in this period", ("resource",)),
    "choices_total": ("Choices", ("arm",)),
    "rewards_total": ("Rewards that have come", ("arm",)),
    "reward_sum": ("Their sum", ("arm",)),
    "arm_resting": ("Whether the arm is rested after failures", ("arm",)),
    "waiting": ("Choices that await their reward", ()),
    "holdout": ("The control's share of the rounds", ()),
    "gain": ("The bandit's mean less the control's, and its interval", ("outcome", "estimate")),
    "model_age_seconds": ("Since the model that the workers share was trained", ()),
}


def _samples(found: Mapping[str, Any]) -> Iterator[tuple[str, list[Any], Any]]:
    seen = Counter[tuple[Any, ...]]()
    for limit in found["limits"]:
        labels = ["" if limit.get(key) is None else limit[key] for key in OF_A_LIMIT]
        seen[alike := tuple(labels)] += 1
        labels[-1] = seen[alike] if seen[alike] > 1 else ""  # the first keeps its series
        yield from (("limit_state", [*labels, one], limit["state"] == one) for one in STATES)
        for key in (
            "used",
            "held",
            "forecast",
            "bound",
            "pace",
            "price",
            "groups",
            "groups_broken",
        ):
            yield f"limit_{key}", labels, limit.get(key)
    yield from (("used", [name], total) for name, total in found["used"].items())
    for arm, own in found["arms"].items():
        yield "choices_total", [arm], own["choices"]
        yield "rewards_total", [arm], own["rewards"]
        yield "reward_sum", [arm], own["reward"]
        yield "arm_resting", [arm], arm in found["resting"]
    for name, gain in (found["gain"] or {}).items():
        yield from (("gain", [name, part], value) for part, value in gain.items())
    yield from ((key, [], found[key]) for key in ("waiting", "holdout"))
    yield "model_age_seconds", [], found["model_age"]
    yield "store_up", [], 1


class Metrics(Collector):
    def __init__(self, bandits: Mapping[str, Bandit]) -> None:
        self.bandits, self.registry = bandits, CollectorRegistry()
        is_shared = SHARED_FOLDER_VARIABLE in os.environ
        self.latency = Histogram(
            "cbwlc_request_seconds",
            "The time that a call took",
            ("bandit", "route", "status"),
            buckets=SECONDS,
            registry=None if is_shared else self.registry,
        )
        if is_shared:
            multiprocess.MultiProcessCollector(self.registry)  # type: ignore[no-untyped-call]
        self.registry.register(self)

    def observe(self, bandit: str, route: str, status: int, seconds: float) -> None:
        self.latency.labels(bandit, route, status).observe(seconds)

    def collect(self) -> list[Metric]:
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                f"cbwlc_{name}", text, labels=("bandit", *labels)
            )
            for name, (text, labels) in FAMILIES.items()
        }
        for bandit, own in self.bandits.items():
            try:
                samples = list(_samples(monitoring.overview(own._worker, is_brief=True)))
            except StoreUnavailable:
                samples = [("store_up", [], 0)]
            for name, labels, value in samples:
                if value is not None:
                    texts = [str(label).encode(errors="replace").decode() for label in labels]
                    families[name].add_metric([bandit, *texts], float(value))
        return list(families.values())

    def text(self) -> bytes:
        return prometheus_client.generate_latest(self.registry)
