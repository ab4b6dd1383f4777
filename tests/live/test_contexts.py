import datetime
import decimal
import enum
import itertools
import json
import uuid

import numpy as np
import pytest

from cbwlc_torch import Bandit
from cbwlc_torch.live import contexts
from cbwlc_torch.tables.encoding.growing import BUCKETS, GrowingEncoder


def encoded(encoder, value, adapt=True):
    encoder.encode_row({"key": value}, row := np.zeros(encoder.width, np.float32), adapt)
    return row


@pytest.mark.parametrize("probes", [[4] * 300, [4, 5, 6] * 2000, list(range(0, 10**9, 10**7 // 3))])
def test_first_traffic_does_not_fix_a_numbers_scale(probes):
    encoder, rng = GrowingEncoder(100), np.random.default_rng(0)
    for value in [*probes, *rng.integers(100, 2000, 3000).tolist()]:
        encoded(encoder, value)
    low, middle, high = (encoded(encoder, value, False)[0] for value in (300, 1000, 1800))
    assert middle - low > 0.05 < high - middle


def test_a_scale_that_fits_stays_through_a_burst_and_an_outlier():
    encoder, rng = GrowingEncoder(100), np.random.default_rng(0)
    for value in rng.normal(50, 10, 256):
        encoded(encoder, value)
    scale = encoder.columns["key"]
    for value in [
        *rng.normal(50, 10, 600),
        1e12,
        *rng.normal(70, 0.1, 600),
        *rng.normal(50, 9, 600),
    ]:
        encoded(encoder, value)
    assert encoder.columns["key"] == scale


def test_a_restored_encoder_rescales_when_the_original_does():
    encoder = GrowingEncoder(100)
    for value in [4] * 300:
        encoded(encoder, value)
    twin = GrowingEncoder.from_plain(encoder.to_plain())
    for value in range(100, 700):
        assert encoded(encoder, value).tolist() == encoded(twin, value).tolist()


@pytest.mark.parametrize("first", ["debug this python code for me", "debug python"])
@pytest.mark.parametrize("short", ["python", "python please"])
def test_a_short_prompt_shares_its_words_with_others(first, short):
    encoder = GrowingEncoder(100)
    assert encoded(encoder, first)[-BUCKETS:] @ encoded(encoder, short)[-BUCKETS:] > 0


def test_single_words_stay_categories():
    encoder = GrowingEncoder(100)
    assert [encoded(encoder, word).nonzero()[0].tolist() for word in "aba"] == [[0], [1], [0]]


def test_a_prompt_is_the_same_context_in_all_its_forms():
    parts = [{"type": "text", "text": "Hi there"}, {"type": "image_url", "image_url": {"url": "x"}}]
    forms = [
        [{"role": "user", "content": "Hi there"}],
        {"messages": [{"role": "user", "content": parts}]},
    ]
    assert [contexts.one(form, None) for form in forms] == [contexts.one("Hi there", None)] * 2


def test_a_chat_gives_its_latest_question_its_system_prompt_and_its_size():
    roles = [("system", "Be brief"), ("user", "Hi"), ("assistant", None), ("user", "Why?")]
    chat = [{"role": role, "content": content} for role, content in roles]
    assert contexts.one({"messages": chat, "team": "a"}, None) == {
        "prompt": "Why?",
        "prompt.system": "Be brief",
        "prompt.chars": 14,
        "prompt.turns": 2,
        "team": "a",
    }


class Tier(enum.Enum):
    GOLD = 1


@pytest.mark.parametrize("shared", [False, True])
def test_richer_values_are_taken_and_logged_as_plain_ones(tmp_path, shared):
    log, store = tmp_path / "log.jsonl", tmp_path / "store.db" if shared else None
    bandit = Bandit(["a", "b"], 10, log=log, store=store)
    context = {
        "user": uuid.UUID(int=1),
        "tier": Tier.GOLD,
        "price": decimal.Decimal("1.50"),
        "wait": datetime.timedelta(minutes=2),
    }
    bandit.learn(bandit.choose(context).id, 1)
    logged = json.loads(log.read_text())
    assert [logged[key] for key in context] == [str(context["user"]), "GOLD", 1.5, 120]


def test_many_candidates_are_encoded_as_each_would_be_alone():
    rng, encoder = np.random.default_rng(0), GrowingEncoder(200)
    words = ["tea", "green tea", "a whole sentence about some green tea", None]
    rows = [{"size": rng.random(), "kind": words[n % 4], "id": f"c{n % 50}"} for n in range(400)]
    rows[-1] |= {"size": [1, 2]}
    alone, together = np.zeros((2, 400, 200), np.float32)
    for adapt, row in itertools.product((True, False), range(400)):
        alone[row] = 0
        encoder.encode_row(rows[row], alone[row], adapt)
    assert encoder.encode_usual(rows, together, adapt=False) == [399]
    np.testing.assert_allclose(together[:-1], alone[:-1], atol=1e-6)
