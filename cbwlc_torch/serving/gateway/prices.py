"""What a call to a deployment can cost at most, and what it did cost."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from cbwlc_torch.serving.gateway import requests
from cbwlc_torch.serving.gateway.requests import Request

# Each stands for its variants too, such as for long prompts, of which the dearest is taken.
DEAREST_IN = (
    "input_cost_per_token",
    "cache_creation_input_token_cost",
    "input_cost_per_audio_token",
)
DEAREST_OUT = (
    "output_cost_per_token",
    "output_cost_per_reasoning_token",
    "output_cost_per_audio_token",
)
LONG = 32_000  # tokens, where nothing else says how many a call with no report had


class Prices(NamedTuple):
    """Dollars a token, as usual and at the dearest, and the model's limits on tokens."""

    usual: tuple[float, float]
    dearest: tuple[float, float]
    longest: tuple[float, float]

    def of(self, tokens: tuple[float, float]) -> float:
        return self.usual[0] * tokens[0] + self.usual[1] * tokens[1]

    def most(self, request: Request, declared: float = math.inf) -> float:
        """Infinite if nothing bounds it. The `declared` range bounds what the request leaves
        open."""
        stated = requests.most_tokens_in(request), requests.most_tokens_out(request)
        times, sure, unsure = (1, requests.answers_in(request)), 0.0, 0.0
        for tokens, longest, price, n in zip(
            stated, self.longest, self.dearest, times, strict=True
        ):
            if price and tokens is None:
                unsure += price * n * longest
            elif price and tokens:
                sure += price * n * min(tokens, longest)
        return max(sure, min(sure + unsure, declared)) if unsure else sure

    def erring_high(self, request: Request, declared: float) -> float:
        most = self.most(request, declared)
        return most if most < math.inf else self._replace(longest=(LONG, LONG)).most(request)


def _listed(model: str) -> Mapping[str, Any]:
    """LiteLLM's entry. `get_model_info` would give a price of 0 where that has none."""
    import litellm

    key = model
    with contextlib.suppress(Exception):  # it raises nothing more exact for an unknown model
        key = litellm.get_model_info(model)["key"]
    names = key, model, model.partition("/")[2]
    entries = [litellm.model_cost.get(name) or {} for name in names]
    return next((e for e in entries if e.get("input_cost_per_token") is not None), entries[0])


def prices_of(parameters: Request, info: Request) -> Prices | None:
    """From a deployment's `litellm_params` and `model_info`. None if no price is stated or
    listed."""
    own = {
        key: value
        for part in (info, parameters)
        for key, value in part.items()
        if value is not None
    }
    listed = _listed(own.get("base_model") or parameters["model"])
    if "input_cost_per_token" in own or "output_cost_per_token" in own:
        listed = {key: value for key, value in listed.items() if "cost" not in key}
        listed |= {"input_cost_per_token": 0, "output_cost_per_token": 0}
    facts = {**listed, **own}
    if facts.get("input_cost_per_token") is None:
        return None

    def dearest(starts: tuple[str, ...]) -> float:
        return max((float(v) for k, v in facts.items() if k.startswith(starts) and v), default=0.0)

    def pair(name: str, otherwise: float) -> tuple[float, float]:
        first, second = (
            float(facts.get(name.format(side)) or otherwise) for side in ("input", "output")
        )
        return first, second

    most = dearest(DEAREST_IN), dearest(DEAREST_OUT)
    return Prices(pair("{}_cost_per_token", 0), most, pair("max_{}_tokens", math.inf))


def tokens_of(details: Request) -> tuple[float, float] | None:
    """That a finished call used, in and out, by LiteLLM's record of it."""
    logged = details.get("standard_logging_object") or {}
    tokens = logged.get("prompt_tokens") or 0, logged.get("completion_tokens") or 0
    return tokens if any(tokens) else None
