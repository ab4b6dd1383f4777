"""Connections that are dropped if no request comes on them. It loads no model, so that a worker
answers its supervisor at once."""

import asyncio
from typing import Any

from uvicorn.protocols.http.auto import AutoHTTPProtocol

SECONDS = 10  # for a request's headers, and then again for its body


class Impatient(AutoHTTPProtocol):  # type: ignore[misc, valid-type]
    """Uvicorn's own timer starts only after an answer, and any byte stops it."""

    def connection_made(self, transport: asyncio.Transport) -> None:
        super().connection_made(transport)
        self._watch(transport, object())

    def _watch(self, transport: asyncio.Transport, earlier: Any) -> None:
        is_idle = self.cycle is None or self.cycle.response_complete
        if is_idle and self.cycle is earlier:
            transport.close()
        else:
            last = self.cycle if is_idle else object()
            self._timer = self.loop.call_later(SECONDS, self._watch, transport, last)

    def connection_lost(self, error: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(error)
