"""The real Router under a seeded mix of calls, against a provider's own bill."""

import asyncio
import contextlib
import gc
import random

import pytest
from providers import Provider
from test_litellm import HELLO, until

from cbwlc_torch import Bandit, CbwlcError
from cbwlc_torch.serving.gateway.prices import Prices

pytestmark = pytest.mark.filterwarnings("ignore")
ARMS = {"chat": ["small", "large"], "claude": ["c-small", "c-large"]}
TIDY = (
    "chat",
    "stream",
    "by id",
    "no-log",
    "cached",
    "responses",
    "messages",
    "bridged",
    "objects",
)
UNTIDY = ("break", "left", "cancelled", "answer 400", "answer 429")


@pytest.fixture
def provider():
    with Provider() as started:
        yield started
        started.shutdown()


@pytest.fixture
def routed(provider, monkeypatch):
    import litellm

    from cbwlc_torch.serving.litellm import BanditRouter

    def make(cap, hard=True, control=None, router=None, deployments=None, **options):
        limits = {"usd": {"at_most": cap, "hard": hard}}
        bandits = [
            Bandit(arms, 1000, limits, model="means", name=name, **options)
            for name, arms in ARMS.items()
        ]
        litellm.logging_callback_manager._reset_all_callbacks()
        controls = [control, control and f"c-{control}"]
        callbacks = [BanditRouter(b, control=c) for b, c in zip(bandits, controls, strict=True)]
        monkeypatch.setattr(litellm, "callbacks", callbacks)
        monkeypatch.setattr(litellm, "cache", None)
        every = provider.deployments() + provider.deployments("claude", "anthropic", "c-")
        options = {"num_retries": 1, "retry_after": 0, "disable_cooldowns": True} | (router or {})
        return bandits, litellm.Router(deployments or every, **options)

    return make


async def call(router, kind, n, shared):
    """Returns the answer, unless the caller gave it up."""
    import litellm

    said = [{"role": "user", "content": kind if kind in ("cached", "break") else f"{kind} {n}"}]
    options = {"max_tokens": 10, "metadata": shared, "stream": kind in ("stream", "break", "left")}
    if kind == "responses":
        asked = router.aresponses(
            model="chat", input=f"Hello {n}", max_output_tokens=10, stream=n % 2 > 0
        )
    elif kind in ("messages", "bridged"):
        group = "claude" if kind == "messages" else "chat"
        asked = router.aanthropic_messages(
            model=group, messages=said, max_tokens=10, stream=n % 2 > 0
        )
    elif kind == "cancelled":
        slow = [{"role": "user", "content": f"slowly {n}"}]
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(router.acompletion("chat", slow, **options), 0.15)
        return None
    else:
        said += [litellm.Message("42"), *HELLO] * (kind == "objects")
        options |= {"no-log": True} if kind == "no-log" else {}
        asked = router.acompletion("large" if kind == "by id" else "chat", said, **options)
    answer = await asked
    async for _ in answer if hasattr(answer, "__aiter__") else nothing():
        if kind == "left":
            return await answer.aclose()
    return answer


async def nothing():
    for item in ():
        yield item


def total(bandits, key):
    return sum(bandit.status()[key]["usd"] for bandit in bandits)


async def settled(bandits):
    await until(lambda: gc.collect(1) >= 0 and not total(bandits, "held"))


def test_the_books_equal_the_bill_where_every_call_finishes(routed, provider):
    from cbwlc_torch.serving.litellm import choice_id

    async def main():
        bandits, router = routed(1000, router={"cache_responses": True})
        shared, kinds = {"team": "red"}, TIDY * 4
        calls = (call(router, kind, n, shared) for n, kind in enumerate(kinds))
        answers = await asyncio.gather(*calls)
        await settled(bandits)
        assert choice_id(await call(router, "cached", 0, shared)) is None
        await settled(bandits)
        assert total(bandits, "used") == pytest.approx(sum(provider.bill))
        assert sum(bandit.status()["rounds"] for bandit in bandits) == len(provider.bill)
        named = [(k, choice_id(a)) for k, a in zip(kinds, answers, strict=True) if k != "cached"]
        assert [kind for kind, id in named if id is None] == []
        for kind, id in named:
            assert bandits[kind == "messages"].decision(id)["context"]["prompt"]

    asyncio.run(main())


def test_the_bill_passes_no_hard_cap_and_the_books_are_never_below_it(routed, provider):
    async def main():
        spare = provider.deployments("spare", prefix="spare-")
        every = provider.deployments() + provider.deployments("claude", "anthropic", "c-") + spare
        bandits, router = routed(1.5, deployments=every)
        draw, refusals = random.Random(0), 0
        for wave in range(12):
            kinds = draw.choices([k for k in TIDY if k != "messages"] + list(UNTIDY), k=6)
            calls = (call(router, kind, 10 * wave + n, {}) for n, kind in enumerate(kinds))
            for kind, end in zip(
                kinds, await asyncio.gather(*calls, return_exceptions=True), strict=True
            ):
                refusals += (is_refused := "sure to fit" in str(end))
                assert is_refused or kind in UNTIDY or not isinstance(end, Exception), (kind, end)
            assert (
                sum(provider.bill) <= bandits[0].status()["limits"][0]["used"] + 1e-9 <= 1.5 + 2e-9
            )
        assert refusals and sum(provider.bill) > 0.1

    asyncio.run(main())


def test_a_refusal_starts_no_fallback_and_cools_nothing_down(routed, provider):
    import litellm

    async def main():
        every = provider.deployments() + provider.deployments("spare", prefix="spare-")
        options = {
            "fallbacks": [{"chat": ["spare"]}],
            "disable_cooldowns": False,
            "allowed_fails": 0,
        }
        _, router = routed(1, deployments=every, router=options)
        for model in ("chat", "small", "large"):
            with pytest.raises(litellm.RateLimitError, match="sure to fit"):
                await router.acompletion(model, HELLO, max_tokens=10_000)
        assert not provider.calls
        for model in ("chat", "spare"):
            await router.acompletion(model, HELLO, max_tokens=10)
        assert len(provider.calls) == 2

    asyncio.run(main())


def test_it_chooses_among_what_the_router_leaves_and_what_has_a_price(routed, provider):
    async def main():
        small, large = provider.deployments()
        small["model_info"]["max_input_tokens"] = 5
        _, router = routed(
            1000, deployments=[small, large], router={"enable_pre_call_checks": True}
        )
        for _ in range(6):
            await router.acompletion("chat", HELLO, max_tokens=10)
        assert provider.calls == ["large"] * 6
        own = {k: v for k, v in large["litellm_params"].items() if "cost" not in k}
        unpriced = large | {"litellm_params": own | {"model": "openai/new"}}
        with pytest.raises(Exception, match="'large' has no price"):
            await routed(1000, deployments=[unpriced])[1].acompletion("chat", HELLO, max_tokens=10)

    asyncio.run(main())


def test_a_shadow_goes_on_without_its_store_and_says_what_it_would_have_cost(
    routed, provider, tmp_path
):
    async def main():
        store, away = tmp_path / "s.db", tmp_path / "away"
        with pytest.raises(CbwlcError, match="control"):
            routed(1000, holdout=1)
        bandits, router = routed(1000, hard=False, control="large", holdout=1, store=store)
        for _ in range(12):
            await router.acompletion("chat", HELLO)
        await until(lambda: total(bandits, "used") > 2.39)
        await until(lambda: bandits[0].status()["shadow"]["use"]["usd"]["rounds"] == 12)
        shadow = bandits[0].status()["shadow"]
        would_cost = 0.02 * shadow["suggested"]["small"] + 0.2 * shadow["suggested"].get("large", 0)
        assert shadow["use"]["usd"] == pytest.approx(
            {"rounds": 12, "used": 2.4, "would_use": would_cost}
        )
        store.rename(away)
        for _ in range(3):
            await router.acompletion("chat", HELLO)
        away.rename(store)
        await until(lambda: total(bandits, "used") > 2.99)
        assert provider.calls == ["large"] * 15

    asyncio.run(main())


@pytest.mark.parametrize(
    ("more", "tokens"),
    [
        ({"max_tokens": 10, "n": "2"}, 20),
        ({"max_tokens": -1}, 100),
        ({"max_tokens": 1, "extra_body": {"max_tokens": 50, "n": 3}}, 150),
        ({"max_tokens": 10, "prompt": ["a", "b"], "best_of": 4}, 80),
    ],
)
def test_the_most_counts_every_answer_that_a_request_can_bring(more, tokens):
    assert Prices((0, 1), (0, 1), (100, 100)).most({"messages": HELLO} | more) == tokens
