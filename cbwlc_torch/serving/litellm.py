"""A callback that lets a `Bandit` choose among the deployments of LiteLLM's Router or proxy.

The choice is made as the Router filters its deployments. But every call passes the *door*, the hook
just before the provider's call, and one that comes there without a choice gets one or is refused.
"""

import asyncio
import contextlib
import contextvars
import math
import random
import sys
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from cbwlc_torch import serving
from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.errors import CbwlcError, quoted, warn
from cbwlc_torch.live.bandit import Bandit
from cbwlc_torch.live.books.holds import declared_most
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.serving.gateway import requests
from cbwlc_torch.serving.gateway.attempts import PAUSE, Attempt, Attempts
from cbwlc_torch.serving.gateway.prices import prices_of, tokens_of
from cbwlc_torch.serving.gateway.requests import Request, metadata_of

serving.require("litellm", "litellm")

from litellm import exceptions  # noqa: E402
from litellm.integrations.custom_logger import CustomLogger  # noqa: E402
from litellm.responses.utils import ResponsesAPIRequestUtils  # noqa: E402

CHOICE = "cbwlc_choice"  # in LiteLLM's record of a call, and in an answer's hidden parameters
SYNCHRONOUS = "cbwlc_synchronous"
HEADER = "x-cbwlc-choice"
STREAMS_KEPT = 100_000
CALLERS_FAULTS = (400, 413, 422)
# The request may have reached the provider, who then bills it.
CUT_OFF = ("Timeout", "ReadError", "ReadTimeout", "RemoteProtocolError", "ServerDisconnectedError")


class Unbookable(BaseException):
    """Stops a synchronous call to a deployment's id. There LiteLLM swallows every `Exception`."""


@dataclass
class Journey:
    """One request, through its retries and fallbacks. They all run in its task."""

    trace: Any
    tried: list[str] = field(default_factory=list)
    drawn: tuple[Attempts, Attempt] | None = None  # and not yet at the door
    refusal: Exception | None = None


_streams: OrderedDict[Any, str] = (
    OrderedDict()
)  # choices by LiteLLM's id; no hook is given a stream
_journey = contextvars.ContextVar[Journey | None]("cbwlc_journey", default=None)
_is_asking = contextvars.ContextVar("cbwlc_is_asking", default=False)


def _journey_of(request: Request, may_begin: bool) -> Journey:
    """Callers may give many requests one trace id, so a first attempt always begins a new one."""
    journey, metadata = _journey.get(), metadata_of(request)
    is_later = metadata.get("attempted_retries") or metadata.get("attempted_fallbacks")
    is_first = may_begin and not (is_later or request.get("fallback_depth"))
    if journey is None or journey.trace != request.get("litellm_trace_id") or is_first:
        _journey.set(journey := Journey(request.get("litellm_trace_id")))
    return journey


def _names(deployment: Request) -> tuple[Any, ...]:
    return (deployment.get("model_info") or {}).get("id"), deployment["litellm_params"].get("model")


def _hidden(response: Any) -> Any:
    if isinstance(response, dict):
        return response.get("_hidden_params")
    return getattr(response, "_hidden_params", None)


def choice_id(response: Any) -> Any:
    """Of a response or a stream from the Router. Give it to `Bandit.learn` with the score.

    It is None for an answer from the cache, or one that no bandit routed.
    """
    if (hidden := _hidden(response) or {}).get("cache_hit"):
        return None
    logged = getattr(response, "logging_obj", None)
    if getattr(logged, "model_call_details", {}).get("cache_hit"):
        return None
    return hidden.get(CHOICE) or _streams.get(hidden.get("litellm_call_id"))


async def _left_by_the_router(model: str, messages: Any, request: Request) -> set[Any] | None:
    """The ids that its own filters leave, which run after this one. No hook is given the Router,
    so it is found among the callers."""
    frame: Any = sys._getframe()
    while frame and not hasattr(type(frame.f_locals.get("self")), "register_plugin"):
        frame = frame.f_back
    if frame is None:
        return None
    router, token = frame.f_locals["self"], _is_asking.set(True)
    try:
        asked = {"kind": "healthy", "messages": messages, "input": request.get("input")}
        found = await router.select(model, dict(request), **asked)
    except Exception:  # the Router is about to find the same, and say it in its own way
        return set()
    finally:
        _is_asking.reset(token)
    return {_names(one)[0] for one in (found if isinstance(found, list) else [found])}


async def _off_the_loop(method: Callable[..., Any], *arguments: Any) -> Any:
    try:
        done = asyncio.get_running_loop().run_in_executor(None, method, *arguments)
    except RuntimeError:  # LiteLLM sends its last reports as the process ends, without threads
        return method(*arguments)
    return await asyncio.shield(done)


def _as_refusal(error: Exception, model: str) -> Exception:
    """Of the kinds for which the Router cools no deployment down, where there is one."""
    refusal: Any
    if isinstance(error, BudgetExhausted):
        refusal = exceptions.CallerCredentialRateLimitError(str(error), "cbwlc", model)
    else:
        refusal = exceptions.MalformedRequestFieldError(str(error), model, "cbwlc")
        if isinstance(error, StoreUnavailable):
            refusal.status_code = 503
    refusal.num_retries = 0
    return refusal  # type: ignore[no-any-return]


def _was_cut_off(error: Any) -> bool:
    while error is not None:
        if type(error).__name__ in CUT_OFF:
            return True
        error = error.__cause__ or error.__context__
    return False


class BanditRouter(CustomLogger):
    """Add it to `litellm.callbacks`. Each of the `bandit`'s arms is a deployment's id or model.

    - `cost`, `latency`: the resources that get each attempt's dollars and milliseconds.
    - `context`: from a request's messages and metadata, further keys for the context.
    - `known`: from the same, the `known` use for `Bandit.choose`.
    - `control`: under a holdout, today's arm; or a function of the messages and metadata.

    Requests for other deployments pass by. The context has the messages, and the key's `team`.
    """

    runs_on_no_log_requests = True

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
        self.bandit, self.cost, self.attempts = bandit, cost, Attempts(bandit, cost, latency)
        self.context, self.known, self.control = context, known, control
        self.token = uuid.uuid4().hex  # LiteLLM drops a logger whose plain fields are another's
        self.bad_requests: dict[str, int] = {}  # how many in a row each arm has answered so
        arms, terms = bandit.arms, self._terms()
        if terms.holdout and control is None:
            raise CbwlcError("With a `holdout`, give BanditRouter a `control`: today's arm.")
        if not (control is None or callable(control) or control in arms):
            raise CbwlcError(f"The control {control!r} is not among the arms {quoted(arms)}.")
        others = terms.guarded - {cost}
        if unbounded := [r for r in others if terms.outcomes[r].high is None and not known]:
            raise CbwlcError(f"A hard cap on {quoted(unbounded)} needs its range, in `ranges`.")
        if unknown := {c.per for c in terms.problem.group_limits if not context} - {"team"}:
            raise CbwlcError(f"A limit per {quoted(unknown)} needs that key from `context`.")
        self.attempts.watch()

    def _terms(self) -> Terms:
        """As they were last seen, so that a request for another group needs no store."""
        return self.bandit._worker.records.terms

    def _arm_of(self, deployment: Request) -> str | None:
        places = self._terms().places
        return next((name for name in _names(deployment) if name in places), None)

    # Choosing

    def _declared(self, arm: str) -> float:
        terms = self._terms()
        return declared_most(terms, self.cost, arm) if self.cost in terms.resources else math.inf

    def _priced(self, offered: Mapping[str, list[Any]], request: Request) -> dict[str, float]:
        """The most that the request can cost on each arm whose cost can be booked."""
        terms, found = self._terms(), {}
        is_limited = any(limit.source == self.cost for limit in terms.problem.every_limit)
        is_limited |= self.cost in dict(terms.problem.objective)
        for arm, deployments in offered.items():
            each = [
                (prices_of(d["litellm_params"], d.get("model_info") or {}), d) for d in deployments
            ]
            if all(prices for prices, _ in each):
                declared = self._declared(arm)
                found[arm] = max(
                    p.most({**d["litellm_params"], **request}, declared) for p, d in each if p
                )
            elif not is_limited or terms.outcomes[self.cost].prices:
                found[arm] = self._declared(arm)
        unbounded = [
            arm for arm, most in found.items() if most == math.inf and self.cost in terms.guarded
        ]
        faults = [
            f"{quoted(arms)} {why}"
            for arms, why in (
                (
                    offered.keys() - found.keys(),
                    "has no price. State its input_cost_per_token and output_cost_per_token, as 0 "
                    "if it is free.",
                ),
                (
                    unbounded,
                    "may answer at any length, under a hard cap. Give max_tokens, or state the "
                    "model's max_input_tokens and max_output_tokens.",
                ),
            )
            if arms
        ]
        if not (found := {arm: most for arm, most in found.items() if arm not in unbounded}):
            raise CbwlcError(" ".join(faults))
        for fault in faults:
            warn(f"It is not routed to: {fault}")
        return found

    def _control(self, messages: Any, metadata: Request, allowed: list[str]) -> str:
        """Without one, or while it is down, the Router would shuffle."""
        control = self.control(messages, metadata) if callable(self.control) else self.control
        if control is None and self._terms().holdout:
            warn("The holdout has no `control`, so its rounds get an arm at random.")
        return control if control in allowed else random.choice(allowed)

    def _choose(self, offered: dict[str, list[Any]], request: Request, tried: list[str]) -> Attempt:
        """Among the arms that have not been tried, if any of those fits."""
        messages, metadata = requests.messages_of(request), metadata_of(request)
        context: dict[str, Any] = {"messages": messages} if messages else {}
        context["team"] = requests.team_of(metadata)
        context |= self.context(messages, metadata) if self.context else {}
        most, attempts = self._priced(offered, request), self.attempts
        allowed = [arm for arm in most if arm not in tried] or list(most)
        attempt = Attempt(uuid.uuid4().hex, self._control(messages, metadata, allowed), context)
        attempt.is_drawn = len(allowed) > 1 and not requests.session_of(request)
        attempt.known = self.known and self.known(messages, metadata)
        is_guarded = self.cost in self._terms().guarded
        options = {
            "id": attempt.id,
            "known": attempt.known,
            "session": requests.session_of(request),
        }
        options |= {"control": attempt.arm, "most": {self.cost: most} if is_guarded else None}
        attempts.watch()
        try:
            if time.monotonic() < attempts.away_until and not self._terms().hard:
                raise StoreUnavailable
            try:
                choice = self.bandit.choose(context, allowed, **options)
            except BudgetExhausted:
                if len(allowed) == len(most):
                    raise
                choice = self.bandit.choose(context, list(most), **options)
        except StoreUnavailable as error:
            attempts.away_until = (
                time.monotonic() + 4 * PAUSE if error.args else attempts.away_until
            )
            attempts.open[attempt.id] = attempt
            if self._terms().hard:
                attempts.owed.append((attempt.id, lambda: attempts.withdrawn(attempt)))
                raise
            return attempt
        attempt.arm, attempt.is_booked = choice.arm, True
        attempt.most = most[choice.arm] if is_guarded else math.inf
        if choice.suggested not in (None, choice.arm):
            other = offered[choice.suggested or ""][0]
            attempt.suggested = prices_of(other["litellm_params"], other.get("model_info") or {})
        attempts.open[attempt.id] = attempt
        return attempt

    async def _chosen(
        self, offered: dict[str, list[Any]], request: Request, journey: Journey
    ) -> Attempt:
        try:
            attempt: Attempt = await _off_the_loop(self._choose, offered, request, journey.tried)
        except Exception as error:  # a user's function may raise anything
            journey.refusal = _as_refusal(error, str(request.get("model")))
            raise journey.refusal from error
        journey.tried.append(attempt.arm)
        return attempt

    async def async_filter_deployments(
        self,
        model: str,
        healthy_deployments: list[Any],
        messages: Any,
        request_kwargs: dict[str, Any] | None = None,
        parent_otel_span: Any = None,
    ) -> list[Any]:
        """Each retry and each fallback is a choice of its own."""
        if request_kwargs is None or _is_asking.get():
            return healthy_deployments
        is_mine = any(map(self._arm_of, healthy_deployments))
        journey = _journey_of(request_kwargs, may_begin=is_mine)
        is_later = metadata_of(request_kwargs).get("attempted_fallbacks") or is_mine
        if journey.refusal and is_later:  # a fallback would spend what the cap has refused
            raise journey.refusal
        if not is_mine:
            return healthy_deployments
        await self._withdraw_unsent(journey)
        left = await _left_by_the_router(model, messages, request_kwargs)
        deployments = [d for d in healthy_deployments if left is None or _names(d)[0] in left]
        earlier = ResponsesAPIRequestUtils.get_model_id_from_response_id(
            request_kwargs.get("previous_response_id")
        )
        offered: dict[str, list[Any]] = {}
        for deployment in [d for d in deployments if _names(d)[0] == earlier] or deployments:
            if (arm := self._arm_of(deployment)) in self._terms().arms:
                offered.setdefault(arm, []).append(deployment)
        others = [d for d in deployments if not self._arm_of(d)]
        if not offered or (others and offered.keys() <= set(journey.tried)):
            return others or healthy_deployments
        attempt = await self._chosen(offered, request_kwargs, journey)
        journey.drawn = self.attempts, attempt
        return offered[attempt.arm]

    async def _withdraw_unsent(self, journey: Journey) -> None:
        if drawn := journey.drawn:
            journey.drawn = None
            await _off_the_loop(drawn[0].withdrawn, drawn[1])

    # The door

    def _deployment_in(self, request: Request) -> dict[str, Any] | None:
        """None for a call that no Router made."""
        info = request.get("model_info") or metadata_of(request).get("model_info")
        return info and {"model_info": info, "litellm_params": request}

    def _send(self, attempt: Attempt, deployment: Request, details: Any, owner: Any) -> None:
        request = deployment["litellm_params"]
        attempt.prices = prices_of(request, deployment["model_info"])
        attempt.estimate = attempt.prices and attempt.prices.erring_high(
            request, self._declared(attempt.arm)
        )
        details[CHOICE] = attempt.id
        if request.get("stream"):
            _streams[details.get("litellm_call_id")] = attempt.id
            if len(_streams) > STREAMS_KEPT:
                _streams.popitem(last=False)
        self.attempts.send(attempt, owner)

    def _still_holds(self, attempt: Attempt, deployment: Request) -> bool:
        """The Router adds its own defaults to a request after the choice."""
        prices = prices_of(request := deployment["litellm_params"], deployment["model_info"])
        most = prices.most(request, self._declared(attempt.arm)) if prices else 0
        return attempt.id in self.attempts.open and most <= attempt.most

    async def async_pre_call_deployment_hook(self, kwargs: Any, call_type: Any) -> None:
        logged, deployment = kwargs.get("litellm_logging_obj"), self._deployment_in(kwargs)
        if not (logged and deployment):
            return
        details, arm = logged.model_call_details, self._arm_of(deployment)
        journey = _journey_of(kwargs, may_begin=False)
        if journey.refusal and metadata_of(kwargs).get("attempted_fallbacks"):
            raise journey.refusal
        sent = self.attempts.open.get(details.get(CHOICE))
        if arm is None or (
            sent and sent.arm == arm and not journey.drawn
        ):  # one API within another
            return
        drawn = journey.drawn[1] if journey.drawn else None
        if drawn and drawn.arm == arm and self._still_holds(drawn, deployment):
            attempt, journey.drawn = drawn, None
        else:
            await self._withdraw_unsent(journey)
            attempt = await self._chosen({arm: [deployment]}, kwargs, journey)
        self._send(attempt, deployment, details, logged)

    def pre_call_check(self, deployment: Any) -> Any:
        """Only the synchronous Router calls this. It tells nothing of the request to hold by."""
        if self._arm_of(deployment) and self._terms().hard:
            error = CbwlcError(
                "Under a hard cap, use Router.acompletion, and not Router.completion."
            )
            raise _as_refusal(error, deployment["model_name"])
        return deployment

    def log_pre_api_call(self, model: str, messages: Any, kwargs: Any) -> None:
        """A synchronous call has passed no door. It is booked, though not routed."""
        parameters = kwargs.get("litellm_params") or {}
        request = {**parameters, **(kwargs.get("optional_params") or {}), "messages": messages}
        request["model"] = metadata_of(parameters).get("deployment") or model
        deployment = self._deployment_in(request)
        if CHOICE in kwargs or not deployment or not (arm := self._arm_of(deployment)):
            return
        warn("Router.completion is booked, but not routed by the bandit. Use Router.acompletion.")
        try:
            attempt = self._choose({arm: [deployment]}, request, [])
        except CbwlcError as error:
            raise Unbookable(str(error)) from error
        kwargs[SYNCHRONOUS] = True
        self._send(attempt, deployment, kwargs, None)

    # Reports

    def _succeeded(self, details: Request) -> None:
        if not (attempt := self.attempts.open.get(details.get(CHOICE, ""))):
            return
        if details.get("cache_hit"):
            self.attempts.withdrawn(attempt)
            return
        tokens, prices = tokens_of(details), attempt.prices
        dollars = (details.get("standard_logging_object") or {}).get("response_cost")
        if not dollars:  # LiteLLM says 0 where it does not know
            dollars = prices.of(tokens) if prices and tokens else attempt.estimate
        would_cost = attempt.suggested.of(tokens) if attempt.suggested and tokens else None
        self.bad_requests[attempt.arm] = 0
        self.attempts.succeeded(attempt, dollars, would_cost)

    def _failed(self, details: Request, error: Any, has_begun: bool) -> None:
        """A request that one arm takes for bad again and again, and no other does, is that
        arm's."""
        if not (attempt := self.attempts.open.get(details.get(CHOICE, ""))):
            return
        if getattr(error, "status_code", None) in CALLERS_FAULTS and not has_begun:
            count = self.bad_requests.get(attempt.arm, 0) + attempt.is_drawn
            self.bad_requests[attempt.arm] = count
            if (
                not attempt.is_drawn
                or count == 1
                or sum(map(bool, list(self.bad_requests.values()))) > 1
            ):
                self.attempts.withdrawn(attempt)
                return
        self.attempts.failed(attempt, attempt.estimate if has_begun or _was_cut_off(error) else 0.0)

    async def async_log_success_event(
        self, kwargs: Any, response_obj: Any, start_time: Any, end_time: Any
    ) -> None:
        if kwargs.get(CHOICE) in self.attempts.open:
            await _off_the_loop(self._succeeded, kwargs)

    async def async_post_call_failure_deployment_hook(
        self, request_data: Any, exception: Exception, call_type: Any, fallback_depth: Any = None
    ) -> None:
        details = getattr(request_data.get("litellm_logging_obj"), "model_call_details", {})
        if details.get(CHOICE) in self.attempts.open:
            await _off_the_loop(self._failed, {CHOICE: details[CHOICE]}, exception, False)

    async def async_log_failure_event(
        self, kwargs: Any, response_obj: Any, start_time: Any, end_time: Any
    ) -> None:
        """A stream that broke, or an answer that was refused once it had come."""
        if kwargs.get(CHOICE) in self.attempts.open:
            await _off_the_loop(
                self._failed, {CHOICE: kwargs[CHOICE]}, kwargs.get("exception"), True
            )

    def log_success_event(
        self, kwargs: Any, response_obj: Any, start_time: Any, end_time: Any
    ) -> None:
        if kwargs.get(SYNCHRONOUS) and (
            not kwargs.get("stream") or "complete_streaming_response" in kwargs
        ):
            self._succeeded(kwargs)

    def log_failure_event(
        self, kwargs: Any, response_obj: Any, start_time: Any, end_time: Any
    ) -> None:
        if kwargs.get(SYNCHRONOUS):
            self._failed(kwargs, kwargs.get("exception"), bool(kwargs.get("completion_start_time")))

    async def async_post_call_success_deployment_hook(
        self, request_data: Any, response: Any, call_type: Any
    ) -> None:
        with contextlib.suppress(KeyError, AttributeError, TypeError):
            id = request_data["litellm_logging_obj"].model_call_details[CHOICE]
            if isinstance(response, dict):
                response.setdefault("_hidden_params", {})
            _hidden(response)[CHOICE] = id

    async def async_post_call_failure_hook(
        self, request_data: Any, original_exception: Exception, *_: Any, **__: Any
    ) -> None:
        """The proxy logs only a request's first failure, and a later attempt's stream may break."""
        details = getattr(request_data.get("litellm_logging_obj"), "model_call_details", {})
        if details.get("stream") and details.get(CHOICE) in self.attempts.open:
            await _off_the_loop(self._failed, {CHOICE: details[CHOICE]}, original_exception, True)

    async def async_post_call_response_headers_hook(self, data: Any, *_: Any, **__: Any) -> Any:
        """The proxy's callers find the id in this header."""
        details = getattr(data.get("litellm_logging_obj"), "model_call_details", {})
        return (
            {HEADER: details[CHOICE]}
            if CHOICE in details and not details.get("cache_hit")
            else None
        )
