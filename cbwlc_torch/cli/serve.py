"""Serve bandits over HTTP. With no file: a small example.

  cbwlc serve bandits.yaml --port 8000 --workers 2

It listens on 127.0.0.1. Any other --host needs a token in CBWLC_TOKEN, which callers then give.
"""

import argparse
import json
import os
import signal
import socket
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

from cbwlc_torch import serving
from cbwlc_torch.errors import CbwlcError, whole
from cbwlc_torch.reports.terminal import say

SECONDS_TO_FINISH = 30  # for the calls in flight, after SIGTERM
SECONDS_TO_ANSWER = 15  # a worker that is silent for longer is replaced


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path, metavar="BANDITS.yaml")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=8000, help="0 takes any that is free")
    parser.add_argument("--workers", type=int, default=1)


def bandits_in(file: Path) -> dict[str, dict[str, Any]]:
    from cbwlc_torch.cli.task import read_yaml
    from cbwlc_torch.serving.bandits import described

    if not isinstance(content := read_yaml(file), dict):
        raise CbwlcError(f"{file} is empty, or no mapping. It needs `bandits`.")
    return described(content, file)


def _listening(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host.strip("[]"), port), family=family, backlog=2048)
    except OSError as error:
        raise CbwlcError(f"Cannot listen on {host}, port {port}: {error.strerror}.") from error
    # Connections inherit this. Else each answer's body would wait 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _serve(listener: socket.socket, workers: int) -> None:
    import uvicorn
    from uvicorn.supervisors import Multiprocess

    from cbwlc_torch.serving.connections import Impatient

    config = uvicorn.Config(
        "cbwlc_torch.serving.app:from_environment",
        factory=True,
        workers=workers,
        log_level="warning",
        ws="none",
        proxy_headers=False,
        timeout_graceful_shutdown=SECONDS_TO_FINISH,
        timeout_worker_healthcheck=SECONDS_TO_ANSWER,
        http=Impatient,
    )
    # Uvicorn passes on the signal that ended it. By default that would skip the caller's clean-up.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if workers == 1:
        uvicorn.Server(config).run([listener])
    else:
        Multiprocess(config, sockets=[listener]).run()


def run(options: argparse.Namespace) -> None:
    serving.require("serve", "fastapi", "prometheus_client", "uvicorn")
    from cbwlc_torch.serving.guard import is_loopback

    port, workers = whole("--port", options.port, 0, 65_535), whole("--workers", options.workers)
    if not (is_loopback(options.host) or os.environ.get("CBWLC_TOKEN")):
        raise CbwlcError(f"Others could reach {options.host}. Set a token in CBWLC_TOKEN first.")
    with tempfile.TemporaryDirectory(prefix="cbwlc-") as folder, mock.patch.dict(os.environ):
        if workers > 1:  # each keeps its latencies there, for any of them to sum
            (shared := Path(folder, "metrics")).mkdir()
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = str(shared)
        from cbwlc_torch.serving import app, bandits, example

        each = bandits_in(options.file) if options.file else example.started(Path(folder))
        for arguments in each.values():  # a mistake shows here, and not in every worker
            bandits.opened(arguments).close()
        # The folder is private. A store's password must not go into the environment.
        Path(folder, "bandits.json").write_text(json.dumps(each))
        os.environ[app.BANDITS_VARIABLE] = str(Path(folder, "bandits.json"))
        os.environ[app.NOTE_VARIABLE] = "" if options.file else example.NOTE
        with _listening(options.host, port) as listener:
            host = f"[{options.host.strip('[]')}]" if ":" in options.host else options.host
            url = f"http://{host}:{listener.getsockname()[1]}"
            say(f"Serving {', '.join(each)} at {url}/")
            if not options.file:
                body = json.dumps({"context": {"source": "gsm8k", "chars": 213, "words": 43}})
                say(f"Try: curl {url}/v1/bandits/example/choose --json '{body}'")
            _serve(listener, workers)
