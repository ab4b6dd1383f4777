"""A callback that lets a `Bandit` choose among the deployments of LiteLLM's Router or proxy."""

import asyncio
import contextlib
import functools
import math
import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any

from cbwlc_torch import serving
from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.live.bandit import Bandit

serving.require("litellm", "litellm")

from litellm.exceptions import RateLimitError, ServiceUnavailableError  # noqa: E402
from litellm.integrations.custom_logger import CustomLogger  # noqa: E402

CHOICE, ATTEMPTS = "cbwlc_choice", "cbwlc_attempts"  # keys of a request's metadata
HEADER = "x-cbwlc-choice"
HOLD_FOR = 900.0  # seconds; longer than LiteLLM waits for an answer
CALLERS_FAULTS = (400, 413, 422)
Request = Mapping[str, Any]


def _metadata(request: Request) -> dict[str, Any]:
    """Some routes keep `metadata` for the provider, and their own under another key."""
    request = request.get("litellm_params") or request
    own = request.get("litellm_metadata")
    return own if isinstance(own, dict) and own else request.get("metadata") or {}


def _names(deployment: Request) -> tuple[Any, ...]:
    return deployment.get("model_info", {}).get("id"), deployment["litellm_params"].get("model")


def choice_id(response: Any) -> Any:
    """Of a response or a stream from the Router. Give it to `Bandit.learn` with the score."""
    if CHOICE in response._hidden_params:
        return response._hidden_params[CHOICE]
    logged = getattr(response, "logging_obj", None)  # a stream has had no success yet
    return _metadata(logged.model_call_details).get(CHOICE) if logged else None


async def _off_the_loop(method: Callable[..., None], *arguments: Any) -> None:
    try:
        done = asyncio.get_running_loop().run_in_executor(None, method, *arguments)
    except RuntimeError:  # LiteLLM sends its last reports as the process ends, without threads
        return method(*arguments)
    return await done


class BanditRouter(CustomLogger):
    """Add it to `litellm.callbacks`. Each of the `bandit`'s arms is a deployment's id or model.

    - `cost`, `latency`: the resources that get each attempt's dollars and milliseconds.
    - `context`: from a request's messages and metadata, further keys for the context.
    - `known`: from the same, the `known` use for `Bandit.choose`.
    - `control`: under a holdout, today's arm; or a function of the messages and metadata.

    Requests for other deployments pass by. The context has the messages, and the key's `team`.
    """

    def __init__(
        self,
        bandit: Bandit,
        *,
        cost: str = "usd",
        latency: str = "ms",
        context: Callable[[Any, Request], Mapping[str, Any]] | None = None,
        known: Callable[[Any, Request], Any] | None = None,
        control: Any = None,
    ) -> None:
        super().__init__()
        self.bandit, self.cost, self.latency = bandit, cost, latency
        self.context, self.known, self.control = context, known, control
        self.resources, self.arms = set(bandit.status()["used"]), bandit.arms
        # An abandoned stream or a cancelled call reports nothing, and must not hold on for good.
        if bandit._worker.records.terms.hold_for == math.inf:
            bandit.update(hold_for=HOLD_FOR)

    def _choose(self, deployments: list[Any], messages: Any, metadata: dict[str, Any]) -> list[Any]:
        self.arms = arms = self.bandit.arms
        by_arm = {arm: [d for d in deployments if arm in _names(d)] for arm in arms}
        if not (healthy := [arm for arm, own in by_arm.items() if own]):
            metadata.pop(CHOICE, None)  # a fallback to another group is not the bandit's choice
            return deployments
        tried = metadata.get(ATTEMPTS, [])
        offers = [arm for arm in healthy if arm not in [attempt[0] for attempt in tried]], healthy
        context = {"messages": messages} if messages else {}
        context["team"] = metadata.get("user_api_key_team_id") or metadata.get("team")
        context |= self.context(messages, metadata) if self.context else {}
        known = self.known and self.known(messages, metadata)
        control = self.control(messages, metadata) if callable(self.control) else self.control
        allowed = offers[0] or offers[1]
        # While the control is down, today's system would fall back too.
        control = control if control is None or control in allowed else allowed[0]
        # An id that is text comes back from a header as it went.
        choose = functools.partial(
            self.bandit.choose, id=uuid.uuid4().hex, known=known, control=control
        )
        try:
            choice = choose(context, allowed)
        except BudgetExhausted:
            if allowed == healthy:
                raise
            choice = choose(context, healthy)
        metadata[CHOICE], metadata[ATTEMPTS] = choice.id, [*tried, (choice.arm, time.time())]
        return by_arm[choice.arm]

    async def async_filter_deployments(
        self,
        model: str,
        healthy_deployments: list[Any],
        messages: Any,
        request_kwargs: dict[str, Any] | None = None,
        parent_otel_span: Any = None,
    ) -> list[Any]:
        """Each retry and each fallback is a choice of its own, among the arms not yet tried."""
        if request_kwargs is None:
            return healthy_deployments
        key = "litellm_metadata" if request_kwargs.get("litellm_metadata") else "metadata"
        metadata = request_kwargs[key] = request_kwargs.get(key) or {}
        try:
            return await asyncio.to_thread(self._choose, healthy_deployments, messages, metadata)
        except BudgetExhausted as error:
            refusal = RateLimitError(str(error), "cbwlc", model)
            refusal.num_retries = 0
            raise refusal from error
        except StoreUnavailable as error:
            raise ServiceUnavailableError(str(error), "cbwlc", model) from error

    def _used(self, metadata: Request, dollars: float | None) -> dict[str, float]:
        used = {
            self.cost: dollars or 0.0,
            self.latency: 1000 * (time.time() - metadata[ATTEMPTS][-1][1]),
        }
        return {name: amount for name, amount in used.items() if name in self.resources}

    async def _report(self, method: Callable[..., None], *arguments: Any) -> None:
        """LiteLLM would only log an error here, so a cost that is lost must be warned of."""
        for is_last in (False, True):
            try:
                return await _off_the_loop(method, *arguments)
            except CbwlcError as error:
                if is_last or not isinstance(error, StoreUnavailable):
                    return warn(f"Choice {arguments[0]!r} could not be reported: {error}")
        return None

    async def async_log_success_event(
        self, kwargs: Any, response_obj: Any, start_time: Any, end_time: Any
    ) -> None:
        if CHOICE in (metadata := _metadata(kwargs)):
            dollars = (kwargs.get("standard_logging_object") or {}).get("response_cost")
            await self._report(self.bandit.spend, metadata[CHOICE], self._used(metadata, dollars))

    async def _failed(self, metadata: Request, error: Any, dollars: float | None) -> None:
        if getattr(error, "status_code", None) in CALLERS_FAULTS:  # the model is not to blame
            await self._report(self.bandit.cancel, metadata[CHOICE])
        else:
            await self._report(self.bandit.fail, metadata[CHOICE], self._used(metadata, dollars))

    async def async_post_call_failure_deployment_hook(
        self, request_data: Any, exception: Exception, call_type: Any, fallback_depth: Any = None
    ) -> None:
        if CHOICE in (metadata := _metadata(request_data)):
            await self._failed(metadata, exception, None)
            metadata.pop(CHOICE)

    async def async_log_failure_event(
        self, kwargs: Any, response_obj: Any, start_time: Any, end_time: Any
    ) -> None:
        """A stream that broke midway, with what it had cost. Other failures were reported above."""
        dollars = (kwargs.get("standard_logging_object") or {}).get("response_cost")
        if kwargs.get("stream") and CHOICE in (metadata := _metadata(kwargs)):
            await self._failed(metadata, kwargs.get("exception"), dollars)

    async def async_post_call_success_deployment_hook(
        self, request_data: Any, response: Any, call_type: Any
    ) -> None:
        with contextlib.suppress(KeyError, AttributeError):
            response._hidden_params[CHOICE] = _metadata(request_data)[CHOICE]

    async def async_post_call_response_headers_hook(self, data: Any, *_: Any, **__: Any) -> Any:
        """The proxy's callers find the id in this header."""
        return {HEADER: str(_metadata(data)[CHOICE])} if CHOICE in _metadata(data) else None

    def pre_call_check(self, deployment: Any) -> Any:
        """Only the synchronous Router calls this, and it never asks which deployment to take."""
        if set(self.arms) & set(_names(deployment)):
            warn(
                "Router.completion passes the bandit by, so this call is not routed or booked, and "
                "no cap holds for it. Use Router.acompletion."
            )
        return deployment
