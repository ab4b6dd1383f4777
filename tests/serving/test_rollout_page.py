"""The manual's commands, on a real server with two workers."""

import contextlib
import json
import os
import random
import re
import shlex
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "serving.md").read_text()
SCHEMATHESIS = Path(__file__).parents[2] / ".venv" / "schemathesis"
ROUTER = "/v1/bandits/router"
PRICES = {"small": 0.0005, "large": 0.004}
EACH_STEP = 200


@contextlib.contextmanager
def served(arguments, folder, **variables):
    command = [sys.executable, "-m", "cbwlc_torch", *arguments]
    own = {k: v for k, v in os.environ.items() if k != "CBWLC_TOKEN"} | variables
    with subprocess.Popen(
        command, cwd=folder, env=own, stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            url = re.search(r"http://\S+", server.stdout.readline())[0]
            with httpx.Client(base_url=url, timeout=120, trust_env=False) as client:
                yield server, client
        finally:
            server.terminate()


def route(client, number):
    rng, closing = random.Random(number), {"Connection": "close"}
    asked = {"context": rng.choice(["Add 2 and 2", "Prove this lemma"]), "control": "large"}
    choice = client.post(f"{ROUTER}/choose", json=asked, headers=closing).json()
    usd = PRICES[choice["arm"]] * rng.uniform(0.9, 1.1)
    told = {"id": choice["id"], "reward": rng.uniform(0.85, 1), "used": {"usd": usd}}
    client.post(f"{ROUTER}/learn", json=told, headers=closing).raise_for_status()
    return choice["is_control"], usd


def test_from_a_shadow_to_a_stated_saving(cbwlc, tmp_path):
    Path("bandits.yaml").write_text(re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1])
    first, *blocks = re.findall(r"```bash\n(.*?)```", PAGE, re.DOTALL)
    shares, bill = [], 0.004
    with served(first.replace("8000", "0").split()[1:], tmp_path) as (server, client):
        for block in blocks:
            for line in block.splitlines():
                command, _, target = line.partition(" > ")
                if (words := shlex.split(command))[0] == "cbwlc":
                    Path(target or "out").write_text(cbwlc(*words[1:]).out)
                    continue
                path, body = words[2].partition("8000")[2], words[6:]
                headers = dict([words[4].split(": ")]) if body else {}
                answer = client.request(
                    "POST" if body else "GET", path, content="".join(body), headers=headers
                )
                answer.raise_for_status()
            with ThreadPoolExecutor(4) as pool:
                numbers = range(EACH_STEP * len(shares), EACH_STEP * (len(shares) + 1))
                controls, costs = zip(*pool.map(lambda n: route(client, n), numbers), strict=True)
            shares.append(sum(controls) / EACH_STEP)
            bill += sum(costs)
        assert shares[0] == 1 and 0.5 < shares[1] < 1 and shares[-1] < 0.2
        status = client.get(f"{ROUTER}/status").json()
        assert status["rounds"] == 1201 and status["used"]["usd"] == pytest.approx(bill)
        saving = status["gain"]["usd"]
        assert saving["high"] < 0 and saving["mean"] > PRICES["small"] - 2 * PRICES["large"]
        assert f"it saves at least {-saving['high']:.3g} a round" in client.get("/").text
        assert status["limits"][0]["bound"] == 30
        counted = 'cbwlc_request_seconds_count{bandit="router",route="choose",status="200"} 1201.0'
        assert counted in client.get("/metrics").text

        # A call whose body is still to come is in flight.
        body = json.dumps({"context": "Hi", "control": "large"}).encode()
        with socket.create_connection(("127.0.0.1", client.base_url.port)) as late:
            head = f"POST {ROUTER}/choose HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\n"
            head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
            late.sendall(head.encode())
            assert b"100" in late.recv(1000)
            server.terminate()
            time.sleep(2)
            late.sendall(body)
            assert b" 200 " in late.recv(1000)
        assert server.wait(60) == 0


@pytest.mark.skipif(not SCHEMATHESIS.exists(), reason="`make test-slow` installs it")
@pytest.mark.slow
def test_the_server_keeps_to_its_schema(tmp_path):
    """A body of the right form may still name an unknown arm, so it need not be accepted."""
    (tmp_path / "b.yaml").write_text("bandits: {router: {arms: [a, b], period: day}}")
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"path.name" = "router"\n')
    with served(["serve", "b.yaml", "--port", "0"], tmp_path, CBWLC_TOKEN="s3cret") as (_, client):
        client.get("/healthz").raise_for_status()
        command = [sys.executable, "-c", "from schemathesis.cli import schemathesis as run; run()"]
        command += ["run", str(client.base_url.join("/openapi.json")), "-n", "15"]
        command += ["-H", "Authorization: Bearer s3cret", "--phases", "coverage,fuzzing"]
        command += ["--generation-deterministic", "--exclude-checks", "positive_data_acceptance"]
        own = os.environ | {"PYTHONPATH": str(SCHEMATHESIS)}
        done = subprocess.run(command, cwd=tmp_path, env=own, capture_output=True, text=True)
    assert done.returncode == 0 and " generated" in done.stdout, done.stdout + done.stderr


def test_without_a_file_it_serves_an_example(tmp_path):
    with served(["serve", "--port", "0"], tmp_path, CBWLC_TOKEN="s3cret") as (server, client):
        client.auth = ("", "s3cret")
        assert "higher than the control" in client.get("/").text
        tried = json.loads(shlex.split(server.stdout.readline())[-1])
        assert client.post("/v1/bandits/example/choose", json=tried).json()["id"] == 600
    assert server.returncode == 0 and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("bandit: {}", "Did you mean 'bandits'"),
        ("bandits: {a/b: {arms: [x]}}", "fits in a URL"),
        ("bandits: {r: {arms: [x], peroid: day}}", "Did you mean 'period'"),
        ("bandits: {r: {arms: [no, yes]}}", "bandits.r: Give a `horizon`"),
    ],
)
def test_a_mistake_in_the_file_is_named(cbwlc, content, message):
    Path("b.yaml").write_text(content)
    assert message in cbwlc("serve", "b.yaml", "--port", "0", status=2).err
