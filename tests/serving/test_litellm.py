"""The real LiteLLM, as a library and as a proxy, against a provider on loopback."""

import asyncio
import contextlib
import gc
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx
import pytest
from providers import DOLLARS, Provider

from cbwlc_torch import Bandit, CbwlcWarning

PROXY = Path(__file__).parents[2] / ".venv" / "proxy"
HELLO = [{"role": "user", "content": "What is six times seven?"}]
OPTIONS = {"resources": ["ms"], "ranges": {"usd": [0, 0.2]}, "model": "means", "horizon": 10}


def limits(dollars):
    return {"usd": {"at_most": dollars, "hard": True}}


@pytest.fixture
def provider():
    with Provider() as started:
        yield started
        started.shutdown()


@pytest.fixture
def routed(provider, monkeypatch):
    import litellm

    from cbwlc_torch.serving.litellm import BanditRouter

    def make(dollars=100, **options):
        bandit = Bandit(list(DOLLARS), limits=limits(dollars), **OPTIONS | options)
        litellm.logging_callback_manager._reset_all_callbacks()
        monkeypatch.setattr(litellm, "callbacks", [BanditRouter(bandit)])
        options = {"num_retries": 1, "disable_cooldowns": True, "retry_after": 0}
        return bandit, litellm.Router(provider.deployments(), **options)

    return make


async def until(holds):
    """LiteLLM reports in the background."""
    async with asyncio.timeout(60):
        while not holds():
            await asyncio.sleep(0.02)


def test_each_call_is_routed_and_booked_and_its_score_can_follow(routed, provider):
    from cbwlc_torch.serving.litellm import choice_id

    async def main():
        bandit, router = routed()
        answers = await asyncio.gather(*(router.acompletion("chat", HELLO) for _ in range(6)))
        await until(lambda: not bandit.status()["held"]["usd"])
        for answer in answers:
            bandit.learn(choice_id(answer), 1)
        status = bandit.status()
        assert status["used"]["usd"] == pytest.approx(sum(map(DOLLARS.get, provider.calls)))
        assert status["used"]["ms"] > 0 and (status["rounds"], status["waiting"]) == (6, 0)

    asyncio.run(main())


@pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")
@pytest.mark.parametrize("stream", [False, True])
def test_a_failed_attempt_is_reported_and_the_retry_takes_another_arm(routed, provider, stream):
    from cbwlc_torch.serving.litellm import choice_id

    async def main():
        bandit, router = routed()
        provider.down.add("large")
        for _ in range(8):
            answer = await router.acompletion("chat", HELLO, stream=stream)
            if stream:
                assert [chunk async for chunk in answer]
            bandit.learn(choice_id(answer), 0)
        await until(lambda: not bandit.status()["held"]["usd"])
        status = bandit.status()
        assert "large" in provider.calls and status["rounds"] == len(provider.calls)
        assert status["used"]["usd"] == pytest.approx(8 * 0.02) and status["waiting"] == 0

    asyncio.run(main())


def test_streams_that_break_or_are_left_are_booked_at_their_most(routed):
    async def main():
        bandit, router = routed()
        broken = [{"role": "user", "content": "break"}]
        stream = await router.acompletion("large", broken, stream=True, max_tokens=10)
        with pytest.raises(Exception, match="litellm"):
            [chunk async for chunk in stream]
        await until(lambda: not bandit.status()["held"]["usd"])
        assert bandit.status()["used"]["usd"] == pytest.approx((5 + 16 + 10) * 0.01)
        await anext(stream := await router.acompletion("large", HELLO, stream=True, max_tokens=10))
        assert bandit.status()["held"]["usd"] == pytest.approx((24 + 16 + 10) * 0.01)
        await stream.aclose()
        del stream
        await until(lambda: gc.collect() >= 0 and not bandit.status()["held"]["usd"])
        assert bandit.status()["used"]["usd"] == pytest.approx(0.81)

    asyncio.run(main())


def test_the_synchronous_router_is_booked_or_refused(routed, provider):
    from cbwlc_torch.serving.litellm import Unbookable

    bandit, router = routed(0.7)
    with pytest.raises(Exception, match="acompletion"):
        router.completion("chat", HELLO)
    with pytest.warns(CbwlcWarning, match="acompletion"), pytest.raises(Unbookable):
        for _ in range(5):
            router.completion("large", HELLO, max_tokens=10)
            asyncio.run(until(lambda: not bandit.status()["held"]["usd"]))
    assert bandit.status()["used"]["usd"] == pytest.approx(sum(provider.bill)) and provider.bill


@contextlib.contextmanager
def proxy(folder, provider, arguments):
    (folder / "routing.py").write_text(
        "from litellm.proxy._types import UserAPIKeyAuth\n"
        "from cbwlc_torch import Bandit\n"
        "from cbwlc_torch.serving.litellm import BanditRouter\n"
        f"router = BanditRouter(Bandit(**{arguments!r}))\n"
        "async def keys(request, api_key):\n"
        "    return UserAPIKeyAuth(api_key=api_key, team_id=api_key.removeprefix('sk-'))\n"
    )
    settings = {
        "model_list": provider.deployments(),
        "litellm_settings": {"callbacks": "routing.router"},
        "general_settings": {"custom_auth": "routing.keys", "master_key": "sk-" + "7f" * 16},
    }
    (folder / "proxy.yaml").write_text(json.dumps(settings))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [
        sys.executable,
        "-c",
        "import litellm; litellm.run_server()",
        "--config",
        "proxy.yaml",
    ]
    command += ["--host", "127.0.0.1", "--port", str(port), "--telemetry", "False"]
    own = os.environ | {"PYTHONPATH": str(PROXY)}
    with subprocess.Popen(command, cwd=folder, env=own) as process:
        try:
            with httpx.Client(
                base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False
            ) as client:
                for _ in range(1500):
                    assert process.poll() is None
                    with contextlib.suppress(httpx.TransportError):
                        client.get("/health/liveliness")
                        break
                    time.sleep(0.2)
                yield client
        finally:
            process.terminate()


@pytest.mark.skipif(not PROXY.exists(), reason="`make test` installs the proxy")
@pytest.mark.slow
def test_the_proxy_passes_on_the_team_and_the_id_and_answers_429(tmp_path, provider):
    by_team = {"usd": {"at_most": 0.61, "per": "team", "hard": True}}
    arguments = OPTIONS | {"arms": ["large"], "limits": by_team, "store": str(tmp_path / "b.db")}
    bandit = Bandit(**arguments)
    with proxy(tmp_path, provider, arguments) as client:

        def ask(team, **more):
            body, key = {"model": "chat", "messages": HELLO, **more}, f"Bearer sk-{team}"
            return client.post("/v1/chat/completions", json=body, headers={"Authorization": key})

        answers = [ask("red"), ask("red", stream=True), ask("blue")]
        assert [answer.status_code for answer in answers] == [200] * 3
        refused = ask("red", metadata={"team": "green"})
        assert refused.status_code == 429 and "red" in refused.text
        asyncio.run(until(lambda: not bandit.status()["held"]["usd"]))
    for answer in answers:
        bandit.learn(answer.headers["x-cbwlc-choice"], 1)
    by_group = bandit.status()["limits"][0]["by_group"]
    assert {team: own["used"] for team, own in by_group.items()} == pytest.approx(
        {"red": 0.4, "blue": 0.2}
    )
    assert provider.calls == ["large"] * 3
