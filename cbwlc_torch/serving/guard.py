"""What every request must pass before it reaches a route: who may call, and with how much."""

import asyncio
import base64
import contextlib
import hmac
import ipaddress
import json
from collections.abc import Mapping
from typing import Any

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from cbwlc_torch.serving.bodies import CALLS
from cbwlc_torch.serving.connections import SECONDS

MOST_BYTES = 2 * 2**20
DEEPEST = 16
MOST_KEYS, MOST_VALUES = 100_000, 200_000
WITH_BODY = {*CALLS, "choose_many", "report_many"}
OPEN_PATHS = ("/healthz", "/readyz")
HEADERS = {
    401: {"WWW-Authenticate": 'Basic realm="cbwlc", charset="UTF-8", Bearer realm="cbwlc"'},
    408: {"Connection": "close"},
    503: {"Retry-After": "1"},
}


class Refusal(Exception):
    """An error with its HTTP status."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def error_response(
    status: int, message: str, more: Mapping[str, str] | None = None
) -> JSONResponse:
    headers = {**HEADERS.get(status, {}), **(more or {})}
    return JSONResponse({"error": message.encode(errors="replace").decode()}, status, headers)


def is_loopback(host: str) -> bool:
    """By the text alone. Any other name may come to stand for any address."""
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    return host.lower() == "localhost"


def _offered_token(header: str) -> bytes:
    scheme, _, credentials = header.strip().partition(" ")
    if scheme.lower() == "basic":
        with contextlib.suppress(ValueError):
            return base64.b64decode(credentials).partition(b":")[2]
    return credentials.strip().encode("latin-1") if scheme.lower() == "bearer" else b""


def _check_shape(body: Any) -> None:
    level, keys, values = [body], 0, 0
    for _ in range(DEEPEST):
        keys += sum(len(item) for item in level if type(item) is dict)
        values += sum(map(len, level))
        if keys > MOST_KEYS or values > MOST_VALUES:
            raise Refusal(422, f"A body may have {MOST_KEYS:,} keys and {MOST_VALUES:,} values.")
        inner = (v for item in level for v in (item.values() if type(item) is dict else item))
        if not (level := [value for value in inner if type(value) in (dict, list)]):
            return
    raise Refusal(422, f"A body may be nested {DEEPEST} deep.")


def _no_constant(name: str) -> None:
    raise ValueError(f"{name} is not a JSON number")


def _parsed(data: bytes) -> dict[str, Any]:
    try:
        body = json.loads(data.decode(), parse_constant=_no_constant)
    except RecursionError:
        raise Refusal(422, f"A body may be nested {DEEPEST} deep.") from None
    except ValueError as error:
        raise Refusal(422, f"The body is not JSON: {error}.") from None
    if not isinstance(body, dict):
        raise Refusal(422, "The body must be a JSON object.")
    _check_shape(body)
    return body


async def _body(headers: Headers, receive: Receive) -> dict[str, Any]:
    # A web page can send other types to any address without asking first, but not this one.
    if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise Refusal(415, "Send the header Content-Type: application/json.")
    too_large, data = Refusal(413, f"A body may have {MOST_BYTES:,} bytes."), bytearray()
    if int(headers.get("content-length", 0)) > MOST_BYTES:
        raise too_large
    while True:
        data += (message := await receive()).get("body", b"")
        if len(data) > MOST_BYTES:
            raise too_large
        if not message.get("more_body"):
            return _parsed(bytes(data))


class Guard:
    """ASGI middleware. It leaves a POST's JSON object in `scope["body"]`."""

    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self.app, self.token = app, token and token.encode()

    def _check_caller(self, headers: Headers, path: str) -> None:
        if self.token:
            offered = _offered_token(headers.get("authorization", ""))
            if path not in OPEN_PATHS and not hmac.compare_digest(offered, self.token):
                raise Refusal(401, "Give the token as a bearer token, or as the password.")
            return
        # Else a web page could have its own name point at this machine, and read the answers.
        host = headers.get("host", "")
        if not is_loopback(host if host.endswith("]") else host.rpartition(":")[0] or host):
            raise Refusal(
                403, "Without CBWLC_TOKEN, the Host header must name the loopback address."
            )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            headers = Headers(scope=scope)
            try:
                self._check_caller(headers, scope["path"])
                if scope["method"] == "POST" and scope["path"].rpartition("/")[2] in WITH_BODY:
                    async with asyncio.timeout(SECONDS):
                        scope["body"] = await _body(headers, receive)
            except TimeoutError:
                await error_response(408, "The body did not come in time.")(scope, receive, send)
                return
            except Refusal as refusal:
                await error_response(refusal.status, str(refusal))(scope, receive, send)
                return
        await self.app(scope, receive, send)
