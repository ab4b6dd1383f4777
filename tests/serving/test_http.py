"""The routes and their guard, in this process."""

import asyncio
import json
import socket

import pytest
from fastapi.testclient import TestClient
from prometheus_client.parser import text_string_to_metric_families

from cbwlc_torch import Bandit
from cbwlc_torch.core.database import Database
from cbwlc_torch.serving.app import create_app
from cbwlc_torch.serving.desk import MOST_WAITING, Desk

ODD = '<b>"x"\n{y}'
JSON = {"Content-Type": "application/json"}
CHOOSE = "/v1/bandits/r/choose"
pytestmark = pytest.mark.filterwarnings("ignore::cbwlc_torch.CbwlcWarning")


@pytest.fixture
def client(tmp_path):
    def make(token=None, **options):
        limits = {
            "usd": [{"at_most": 100, "hard": True}, {"at_most": 2, "per": "team", "hard": True}]
        }
        options = {
            "ranges": {"usd": (0, 1)},
            "model": "means",
            "store": tmp_path / "b.db",
        } | options
        bandit = Bandit(["a", ODD], 100, limits, alert_at=[0.5], **options)
        return TestClient(create_app({"r": bandit}, token), base_url="http://127.0.0.1:8000")

    return make


def call(client, route, status=200, **body):
    answer = client.post(f"/v1/bandits/r/{route}", json=body)
    assert answer.status_code == status, answer.text
    assert status == 200 or answer.json().keys() == {"error"}
    return answer.json()


def test_every_route_reaches_its_method(client, tmp_path):
    client, red = client(holdout=0.5), {"context": {"team": "red"}, "control": "a"}
    first = call(client, "choose", **red, id="x")
    assert first.keys() == {"id", "arm", "probability", "is_control", "suggested"}
    assert call(client, "choose", **red, id="x") == first
    call(client, "spend", id="x", used={"usd": 0.5})
    call(client, "learn", id="x", reward=True)
    call(client, "correct", id="x", used={"usd": 0.75})
    call(client, "cancel", id=call(client, "choose", **red)["id"])
    call(client, "fail", id=call(client, "choose", **red)["id"], used={"usd": 0.5})
    status = client.get("/v1/bandits/r/status").json()
    assert status["used"] == {"usd": 1.25} and status["gain"]["reward"]["low"] is None
    assert "for each team" in call(client, "explain", context={"team": "red"})["a"][
        "barred_by"
    ].replace("per", "for each")
    call(client, "choose", 429, **red)
    call(client, "learn", 404, id="never", reward=1)
    assert client.get("/v1/bandits/r/history").json() == []
    (tmp_path / "b.db").unlink()
    call(client, "choose", 503, **red)
    assert 'cbwlc_store_up{bandit="r"} 0.0' in client.get("/metrics").text


@pytest.mark.parametrize(
    ("content", "status"),
    [
        ("{", 422),
        ("[]", 422),
        (b"\xff", 422),
        ('{"contxt": 1}', 422),
        ('{"id": [1]}', 422),
        ('{"context": {"team": "a", "x": NaN}}', 422),
        ('{"context": 3}', 422),
        ('{"context": ' + "[" * 17 + "]" * 17 + "}", 422),
        ("[" * 10**6, 422),
        (json.dumps({"context": {"team": "a", "v": [0] * 50_000}}), 422),
        (json.dumps({"context": "x" * 2**21}), 413),
        (iter([b" " * 2**20] * 3), 413),
        (
            json.dumps(
                {"context": {"team": "\ud800", "v": [1 / 3] * 4096, "prompt": "a word " * 50_000}}
            ),
            200,
        ),
    ],
    ids=range(13),
)
def test_bodies(client, content, status):
    answer = client().post(CHOOSE, content=content, headers=JSON)
    assert answer.status_code == status and ("error" in answer.json()) == (status != 200)


def test_a_web_page_cannot_call_it_and_nothing_else_is_offered(client):
    client = client()
    assert (
        client.post(CHOOSE, content="{}", headers={"Content-Type": "text/plain"}).status_code == 415
    )
    for host, status in (("shop.example", 403), ("localhost.example:8000", 403), ("[::1]:80", 200)):
        assert client.get("/", headers={"Host": host}).status_code == status
    assert (
        "access-control-allow-origin"
        not in client.options(CHOOSE, headers={"Origin": "null"}).headers
    )
    for path in ("/docs", "/redoc", "/v1/bandits/other/status"):
        assert (answer := client.get(path)).status_code == 404 and "error" in answer.json()
    routes = {path.rpartition("/")[2] for path in client.get("/openapi.json").json()["paths"]}
    assert not routes & {"update", "deploy", "rollback", "new_period", "save"} and "learn" in routes


def test_with_a_token_every_route_but_one_wants_it(client):
    client = client("s3cret")
    assert client.get("/healthz").status_code == 200
    for path in ("/", "/metrics", "/openapi.json", "/v1/bandits/r/status"):
        for wrong in ({}, {"Authorization": "Bearer s3cre"}, {"Authorization": "Basic !"}):
            assert client.get(path, headers=wrong).status_code == 401
        assert client.get(path, headers={"Authorization": "Bearer s3cret"}).status_code == 200
        assert client.get(path, auth=("anyone", "s3cret")).status_code == 200


def test_metrics_do_not_grow_with_the_groups_and_text_stays_text(client):
    def samples():
        families = text_string_to_metric_families(client.get("/metrics").text)
        return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}

    client, counts = client(), []
    assert "No choice has been made yet" in client.get("/").text
    for team in range(30):
        choice = call(client, "choose", context={"team": f"<i>{team}"}, allowed=[ODD])
        call(client, "learn", id=choice["id"], reward=0.5, used={"usd": 1})
        counts.append(len(found := samples()))
    assert len(set(counts)) == 1
    assert (found["cbwlc_choices_total", ODD, "r"], found["cbwlc_reward_sum", ODD, "r"]) == (30, 15)
    assert found["cbwlc_limit_pace", "r", "at_most", "", "", "", "usd", ""] == 30
    page = client.get("/").text
    assert "&lt;b&gt;&#34;x" in page and "is used by one team" in page
    assert (
        "<i>0" not in page and "&lt;i&gt;" in page and "http" not in page.replace("http-equiv", "")
    )


def test_another_address_is_refused_without_a_token(cbwlc, monkeypatch):
    monkeypatch.delenv("CBWLC_TOKEN", raising=False)
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it opened a socket"))
    for host in ("0.0.0.0", "::", ""):
        assert "CBWLC_TOKEN" in cbwlc("serve", "--host", host, status=2).err


def test_a_request_may_bring_its_own_candidates():
    bandit = Bandit(None, 100, resources=["usd"], model="means")
    client = TestClient(create_app({"r": bandit}, None), base_url="http://127.0.0.1:8000")
    asked = {"candidates": {ODD: {"topic": "tea"}}, "known": {"usd": {ODD: 2}}}
    choice = call(client, "choose", **asked)
    call(client, "learn", id=choice["id"], reward=1)
    assert choice["arm"] == ODD and bandit.status()["used"] == {"usd": 2}
    assert call(client, "explain", candidates=["a", "b"])["a"]["probability"] == 0.5
    assert "candidates" in call(client, "choose", 422)["error"]


def test_many_calls_each_get_their_own_answer(client):
    client, red = client(), {"context": {"team": "red"}}
    asked = [red, {"contxt": 1}, red, red, {"context": {"team": "blue", "x": [[1], [1, 2]]}}]
    answers = call(client, "choose_many", calls=asked)["answers"]
    assert [answer.get("status") for answer in answers] == [None, 422, None, 429, 422]
    reports = [
        {"call": "learn", "id": answers[0]["id"], "reward": 1, "used": {"usd": 0.5}},
        {"call": "cancel", "id": "never"},
        {"call": "spend", "id": answers[2]["id"], "used": {"usd": 0.25}, "key": 1, "last": True},
        {"call": "update"},
    ]
    answers = call(client, "report_many", calls=reports)["answers"]
    assert [answer.get("status") for answer in answers] == [None, 404, None, 422]
    assert client.get("/v1/bandits/r/status").json()["used"] == {"usd": 0.75}


def test_a_full_queue_refuses_at_once_and_a_caller_who_left_holds_nothing():
    bandit = Bandit(["a"], 10_000, model="means")

    async def main():
        desk, looks = Desk(bandit), iter([False, True])

        async def has_left():
            return True

        async def leaves_meanwhile():
            return next(looks)

        gone = desk.call([("choose", {})] * (MOST_WAITING - 1), has_left)
        late = desk.call([("choose", {})], leaves_meanwhile)
        over = desk.call([("choose", {})], has_left)
        *_, refusal = await asyncio.gather(gone, late, over, return_exceptions=True)
        await desk.task
        return refusal

    assert asyncio.run(main()).status == 503
    assert (bandit.status()["rounds"], bandit.decision(0)["state"]) == (0, "cancelled")


def test_it_is_not_ready_while_the_store_is_locked(client, tmp_path):
    client = client("s3cret")
    assert client.get("/readyz").status_code == 200
    with Database(tmp_path / "b.db").transaction():
        assert (answer := client.get("/readyz")).status_code == 503 and answer.headers[
            "retry-after"
        ]
        assert "away or locked" in client.get("/", auth=("", "s3cret")).text


def test_the_schema_has_the_answers_the_errors_and_the_token(client):
    client = client("s3cret")
    client.auth = "", "s3cret"
    schema = client.get("/openapi.json").json()
    route = schema["paths"]["/v1/bandits/{name}/choose"]["post"]
    for status, body in ((200, {"context": {"team": "red"}}), (422, {})):
        name = route["responses"][str(status)]["content"]["application/json"]["schema"]["$ref"]
        stated = schema["components"]["schemas"][name.rpartition("/")[2]]["properties"]
        assert call(client, "choose", status, **body).keys() == stated.keys()
    assert {"bearer": []} in route["security"] and client.get(CHOOSE).headers["allow"] == "POST"


def test_a_thousand_candidates_fit_and_alike_limits_have_their_own_series():
    bandit = Bandit(None, 100, {"usd": [{"at_most": 30}, {"at_most": 25}]}, model="means")
    client = TestClient(create_app({"r": bandit}), base_url="http://127.0.0.1")
    call(
        client, "choose", candidates={str(n): {f"f{k}": n for k in range(20)} for n in range(1000)}
    )
    series = [line.rpartition(" ")[0] for line in client.get("/metrics").text.splitlines()]
    series = [name for name in series if name.startswith("cbwlc_")]
    assert len(series) == len(set(series))


def test_an_entry_that_is_no_object_fails_alone(client):
    first, second = call(client(), "choose_many", calls=[7, {"context": {"team": "a"}}])["answers"]
    assert first["status"] == 422 and "arm" in second


def test_a_page_of_ads_with_a_later_purchase():
    limits = {"usd": {"at_most": 1, "per": "candidate.campaign", "hard": True}}
    app = create_app({"ads": Bandit(None, 100, limits)})
    ads = {"x": {"campaign": "acme"}, "y": {"campaign": "acme"}, "z": {"campaign": "globex"}}
    body = {"slots": 3, "candidates": ads, "known": {"usd": dict.fromkeys(ads, 1)}}
    with TestClient(app, base_url="http://127.0.0.1") as client:
        page = client.post("/v1/bandits/ads/rank", json=body | {"id": "p"}).json()["choices"]
        assert [choice["id"] for choice in page] == ["p/1", "p/2"]
        for told in ({"reward": 1}, {"reward": 4, "key": "purchase"}):
            client.post("/v1/bandits/ads/learn", json=told | {"id": "p/2"}).raise_for_status()
        assert client.get("/v1/bandits/ads/status").json()["mean_reward"] == 5
        assert client.post("/v1/bandits/ads/rank", json=body).status_code == 429
        words = client.get("/").text
        assert all(part in words for part in ("for each campaign", "globex", "no longer shown"))
