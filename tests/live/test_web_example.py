import http.client
import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

BILL = 0.05


@pytest.fixture
def call(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-m", "gunicorn", "--workers", "2", "--preload"]
        command += ["--bind", f"fd://{listener.fileno()}", "web_service:app"]
        settings = {
            "ROUTER_STORE": str(tmp_path / "router.db"),
            "ROUTER_DOLLARS": str(BILL),
            "PYTHONPATH": str(Path(__file__).parents[2] / "examples"),
            "HOME": str(tmp_path),
        }
        server = subprocess.Popen(
            command, cwd=tmp_path, env=os.environ | settings, pass_fds=[listener.fileno()]
        )
        address = listener.getsockname()

    def call(path, **body):
        connection = http.client.HTTPConnection(*address, timeout=120)
        method, headers = "POST" if body else "GET", {"Content-Type": "application/json"}
        connection.request(method, path, json.dumps(body) if body else None, headers)
        with connection.getresponse() as answer:
            return answer.status, json.load(answer)

    yield call
    server.terminate()
    server.wait()


def test_two_workers_of_a_real_server_keep_one_bill(call):
    def serve(number):
        asked = {"id": f"r{number}", "prompt": "What is 6 times 7? " * 40}
        code, routed = call("/route", **asked)
        if code == 429:
            return 0.0, None
        assert call("/route", **asked) == (200, routed)
        usd = 0.9 * routed["most_usd"]
        assert call("/cost", id=asked["id"], usd=usd)[0] == 200
        assert call("/score", id=asked["id"], score=float(routed["model"] == "large"))[0] == 200
        return usd, call("/status")[1]["worker"]

    with ThreadPoolExecutor(4) as pool:
        bills, workers = zip(*pool.map(serve, range(260)), strict=True)
    assert len(set(workers) - {None}) == 2
    assert None in workers  # even the small model cannot serve them all
    assert 0.95 * BILL < sum(bills) <= BILL
    assert call("/status")[1]["limits"][0]["used"] == pytest.approx(sum(bills))
    assert call("/score", id="never routed", score=1)[0] == 400
