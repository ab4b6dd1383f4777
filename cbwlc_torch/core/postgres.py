"""Connecting to PostgreSQL, with a time limit on every answer."""

import math
import time
from typing import Any

from cbwlc_torch.core import urls
from cbwlc_torch.errors import CbwlcError


def connect(url: str, seconds: float) -> Any:
    """The URL's hosts share the `seconds`, unless it has a `connect_timeout` for each."""
    try:
        import psycopg
    except ImportError as error:
        raise CbwlcError("PostgreSQL needs: pip install 'cbwlc-torch[postgres]'") from error

    class Impatient(psycopg.Connection[Any]):
        """A server that hangs enforces no time limit of its own."""

        deadline = math.inf

        def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
            def timed() -> Any:
                try:
                    wanted = next(gen)
                    while (ready := (yield wanted)) or time.monotonic() < self.deadline:
                        wanted = gen.send(ready)
                except StopIteration as end:
                    return end.value
                raise psycopg.OperationalError("no answer came in time")

            return super().wait(timed(), *arguments, **options)

    given: dict[str, Any] = psycopg.conninfo.conninfo_to_dict(url) | urls.hidden.get(url, {})
    hosts = str(given.get("host", "")).count(",") + 1
    given.setdefault("connect_timeout", max(1, round(seconds / hosts)))
    given["client_encoding"] = "utf8"
    return Impatient.connect(
        **given,
        autocommit=True,
        prepare_threshold=None,
        cursor_factory=psycopg.ClientCursor,  # it can send several statements at once
    )
