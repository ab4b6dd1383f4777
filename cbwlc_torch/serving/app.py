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
from fastapi.responses import HTMLResponse
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException

from cbwlc_torch import __version__
from cbwlc_torch.budgets import BudgetExhausted
from cbwlc_torch.core.database import StoreUnavailable
from cbwlc_torch.errors import CbwlcError, unknown
from cbwlc_torch.live.bandit import Bandit, Choice
from cbwlc_torch.live.books.choices import UnknownChoice
from cbwlc_torch.serving import bandits as described
from cbwlc_torch.serving import dashboard
from cbwlc_torch.serving.bodies import CALLS, Body
from cbwlc_torch.serving.guard import Guard, Refusal, error_response
from cbwlc_torch.serving.metrics import CONTENT_TYPE, Metrics

TOKEN_VARIABLE, BANDITS_VARIABLE = "CBWLC_TOKEN", "CBWLC_BANDITS"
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
    result = dataclasses.asdict(result) if isinstance(result, Choice) else result
    return Response(
        json.dumps({} if result is None else _finite(result)), media_type="application/json"
    )


def _arguments(model: type[Body], body: dict[str, Any]) -> dict[str, Any]:
    try:
        model.model_validate(body)
    except pydantic.ValidationError as error:
        first = error.errors(include_input=False)[0]
        if first["type"] == "extra_forbidden":
            raise unknown("key", first["loc"][0], model.model_fields) from None
        raise CbwlcError(f"`{first['loc'][0]}`: {first['msg']}.") from None
    return body


async def _as_json(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return error_response(error.status_code, f"{error.detail}. /openapi.json lists the routes.")
    if isinstance(error, Refusal):
        return error_response(error.status, str(error))
    for kind, status in STATUSES:
        if isinstance(error, kind):
            return error_response(status, str(error))
    return error_response(500, "An unexpected error. The server's log has it.")


def create_app(bandits: Mapping[str, Bandit], token: str | None = None) -> FastAPI:
    """The service for these `bandits`, by name. Without a `token` it answers only on loopback."""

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

    def route(method: str, model: type[Body] | None) -> Callable[..., Any]:
        async def call(name: str, request: Request) -> Response:
            if name not in bandits:
                raise Refusal(404, str(unknown("bandit", name, bandits)))
            start, status = time.perf_counter(), 200
            try:
                arguments = _arguments(model, request.scope["body"]) if model else {}
                return _json(await run_in_threadpool(getattr(bandits[name], method), **arguments))
            except Exception as error:
                status = next((code for kind, code in STATUSES if isinstance(error, kind)), 500)
                raise
            finally:
                metrics.observe(name, method, status, time.perf_counter() - start)

        return call

    for method, model in CALLS.items():
        body = {
            "required": True,
            "content": {"application/json": {"schema": model.model_json_schema()}},
        }
        app.post(
            f"/v1/bandits/{{name}}/{method}",
            name=method,
            description=model.__doc__,
            openapi_extra={"requestBody": body},
        )(route(method, model))
    for method in ("status", "history"):
        text = getattr(Bandit, method).__doc__
        app.get(f"/v1/bandits/{{name}}/{method}", name=method, description=text)(
            route(method, None)
        )

    @app.get("/healthz")
    async def health() -> Response:
        """It answers as long as the server does, and asks nothing of the store."""
        return _json({"status": "ok"})

    @app.get("/metrics")
    def prometheus() -> Response:
        return Response(metrics.text(), media_type=CONTENT_TYPE)

    @app.get("/", response_class=HTMLResponse)
    def page() -> Response:
        html = dashboard.render({name: bandit.overview() for name, bandit in bandits.items()})
        headers = {"Content-Security-Policy": dashboard.POLICY, "Cache-Control": "no-store"}
        return HTMLResponse(html.encode(errors="replace"), headers=headers)

    return app


def from_environment() -> FastAPI:
    """For each of Uvicorn's workers, as `cbwlc serve` starts them."""
    import torch

    torch.set_num_threads(1)
    logging.captureWarnings(True)
    logging.basicConfig(format="%(asctime)s %(message)s")
    each = json.loads(Path(os.environ[BANDITS_VARIABLE]).read_text())
    bandits = {name: described.opened(arguments) for name, arguments in each.items()}
    return create_app(bandits, os.environ.get(TOKEN_VARIABLE) or None)
