"""The routes of the HTTP service. None changes a limit or loads a file."""

import contextlib
import dataclasses
import json
import logging
import math
import os
import time
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from typing import Any

import pydantic
from fastapi import FastAPI, Request, Response
from fastapi.responses import HTMLResponse, PlainTextResponse
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException

from cbwlc_torch import __version__
from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.errors import CbwlcError, one_of, unknown
from cbwlc_torch.live.bandit import Bandit
from cbwlc_torch.live.books.choices import UnknownChoice
from cbwlc_torch.live.calls import Asked
from cbwlc_torch.serving import bandits as described
from cbwlc_torch.serving import bodies, dashboard
from cbwlc_torch.serving.bodies import CALLS, REPORTS, Body
from cbwlc_torch.serving.desk import Desk
from cbwlc_torch.serving.guard import OPEN_PATHS, Guard, Refusal, error_response
from cbwlc_torch.serving.metrics import CONTENT_TYPE, Metrics

TOKEN_VARIABLE, BANDITS_VARIABLE = "CBWLC_TOKEN", "CBWLC_BANDITS"
NOTE_VARIABLE = "CBWLC_NOTE"
UNEXPECTED = "An unexpected error. The server's log has it."
REFUSALS: dict[int | str, dict[str, Any]] = {
    status: {"model": bodies.Error} for status in (401, 403, 404, 408, 413, 415, 422, 429, 503)
}
STATUSES = (
    (BudgetExhausted, 429),
    (StoreUnavailable, 503),
    (UnknownChoice, 404),
    (CbwlcError, 422),
)


def _finite(value: Any) -> Any:
    """JSON has no infinity, so an open end is null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _json(result: Any) -> Response:
    return Response(json.dumps(_finite(result)), media_type="application/json")


def _status_of(error: BaseException) -> int:
    if isinstance(error, Refusal):
        return error.status
    return next((status for kind, status in STATUSES if isinstance(error, kind)), 500)


def _answer(outcome: Any) -> dict[str, Any]:
    """Of one call among many."""
    if isinstance(outcome, list):
        return {"choices": list(map(_answer, outcome))}
    if not isinstance(outcome, Exception):
        return dataclasses.asdict(outcome) if outcome else {}
    if (status := _status_of(outcome)) == 500:
        logging.error("A call has failed.", exc_info=outcome)
    return {"error": UNEXPECTED if status == 500 else str(outcome), "status": status}


def _arguments(model: type[Body], body: dict[str, Any]) -> dict[str, Any]:
    try:
        model.model_validate(body)
    except pydantic.ValidationError as error:
        first = error.errors(include_input=False)[0]
        if not first["loc"]:
            raise CbwlcError(f"{first['msg']}.") from None
        if first["type"] == "extra_forbidden":
            raise unknown("key", first["loc"][0], model.model_fields) from None
        raise CbwlcError(f"`{first['loc'][0]}`: {first['msg']}.") from None
    return body


def _one_of_many(body: Any, is_report: bool) -> Asked | CbwlcError:
    try:
        if not isinstance(body, dict):
            raise CbwlcError("Each of the `calls` must be a JSON object.")
        if is_report and "call" not in body:
            raise CbwlcError("`call` is missing.")
        method = one_of("call", body.pop("call", None), REPORTS) if is_report else "choose"
        return method, _arguments(CALLS[method], body)
    except CbwlcError as error:
        return error


async def _as_json(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        message = f"{error.detail}. /openapi.json lists the routes."
        return error_response(error.status_code, message, error.headers)
    status = _status_of(error)
    return error_response(status, UNEXPECTED if status == 500 else str(error))


def _describe_the_token(app: FastAPI) -> None:
    schemes = {name: {"type": "http", "scheme": name} for name in ("bearer", "basic")}
    (schema := app.openapi())["components"]["securitySchemes"] = schemes
    for path, methods in schema["paths"].items():
        for route in methods.values() if path not in OPEN_PATHS else ():
            route["security"] = [{name: []} for name in schemes]


def create_app(bandits: Mapping[str, Bandit], token: str | None = None, note: str = "") -> FastAPI:
    """The service for these `bandits`, by name. Without a `token` it answers only on loopback.

    A `note` stands at the head of its page.
    """

    @contextlib.asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        yield
        for bandit in bandits.values():
            bandit.close()

    # FastAPI's own pages would load scripts from another host.
    app = FastAPI(
        title="cbwlc", version=__version__, docs_url=None, redoc_url=None, lifespan=lifespan
    )
    app.add_middleware(Guard, token=token)
    for kind in (HTTPException, Refusal, CbwlcError, Exception):
        app.add_exception_handler(kind, _as_json)
    metrics = Metrics(bandits)

    desks = {name: Desk(bandit) for name, bandit in bandits.items()}

    async def many(desk: Desk, request: Request, is_report: bool) -> dict[str, Any]:
        given = _arguments(bodies.Many, request.scope["body"])["calls"]
        made = [_one_of_many(body, is_report) for body in given]
        asked = [one for one in made if not isinstance(one, Exception)]
        outcomes = iter(await desk.call(asked, request.is_disconnected))
        return {
            "answers": [_answer(m if isinstance(m, Exception) else next(outcomes)) for m in made]
        }

    async def answer(desk: Desk, method: str, request: Request) -> Any:
        if method.endswith("_many"):
            return await many(desk, request, is_report=method == "report_many")
        arguments = _arguments(CALLS[method], request.scope["body"]) if method in CALLS else {}
        if method not in ("choose", "rank", *REPORTS):
            return await run_in_threadpool(getattr(desk.bandit, method), **arguments)
        (outcome,) = await desk.call([(method, arguments)], request.is_disconnected)
        if isinstance(outcome, Exception):
            raise outcome
        return _answer(outcome)

    def route(method: str) -> Callable[..., Any]:
        async def call(name: str, request: Request) -> Response:
            if name not in bandits:
                raise Refusal(404, str(unknown("bandit", name, bandits)))
            start, status = time.perf_counter(), 200
            try:
                return _json(await answer(desks[name], method, request))
            except Exception as error:
                status = _status_of(error)
                raise
            finally:
                metrics.observe(name, method, status, time.perf_counter() - start)

        return call

    answers: dict[str, Any] = dict.fromkeys(REPORTS, bodies.Done) | {"choose": bodies.Chosen}
    answers |= {"explain": dict[str, dict[str, Any]], "rank": bodies.Ranked}
    for method, model in (
        CALLS | dict.fromkeys(("choose_many", "report_many"), bodies.Many)
    ).items():
        content = {"application/json": {"schema": model.model_json_schema()}}
        app.post(
            f"/v1/bandits/{{name}}/{method}",
            name=method,
            description=model.__doc__,
            response_model=answers.get(method, bodies.Answers),
            responses=REFUSALS,
            openapi_extra={"requestBody": {"required": True, "content": content}},
        )(route(method))
    for method, shape in (("status", dict[str, Any]), ("history", list[dict[str, Any]])):
        app.get(
            f"/v1/bandits/{{name}}/{method}",
            name=method,
            description=getattr(Bandit, method).__doc__,
            response_model=shape,
            responses=REFUSALS,
        )(route(method))

    @app.get("/readyz", responses={503: REFUSALS[503]})
    def ready() -> Response:
        """It fails while a store is away, or locked."""
        try:
            for bandit in bandits.values():
                bandit._worker.records.check()
        except StoreUnavailable:  # it needs no token, so it does not name the store
            return error_response(503, "The store is away, or locked.")
        return _json({"status": "ok"})

    @app.get("/healthz")
    async def health() -> Response:
        """It answers as long as the server does, and asks nothing of the store."""
        return _json({"status": "ok"})

    @app.get("/metrics", response_class=PlainTextResponse)
    def prometheus() -> Response:
        return Response(metrics.text(), media_type=CONTENT_TYPE)

    @app.get("/", response_class=HTMLResponse)
    def page() -> Response:
        html = dashboard.render(bandits, note)
        headers = {"Content-Security-Policy": dashboard.POLICY, "Cache-Control": "no-store"}
        return HTMLResponse(html.encode(errors="replace"), headers=headers)

    if token:
        _describe_the_token(app)
    return app


def from_environment() -> FastAPI:
    """For each of Uvicorn's workers, as `cbwlc serve` starts them."""
    import torch

    torch.set_num_threads(1)
    logging.captureWarnings(True)
    logging.basicConfig(format="%(asctime)s %(message)s")
    each = json.loads(Path(os.environ[BANDITS_VARIABLE]).read_text())
    bandits = {name: described.opened(arguments) for name, arguments in each.items()}
    return create_app(
        bandits, os.environ.get(TOKEN_VARIABLE) or None, os.environ.get(NOTE_VARIABLE, "")
    )
