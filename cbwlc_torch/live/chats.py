"""A prompt or a chat's messages, as the keys of a context."""

from collections.abc import Mapping, Sequence
from typing import Any

from cbwlc_torch.tables.encoding.columns import gaps_in
from cbwlc_torch.tables.encoding.inference import WORDS_IN_TEXT

PROMPT = "prompt"


def _part(message: Any, key: str) -> Any:
    """A message is a dict, or an object as an API's answer has them."""
    return message.get(key) if isinstance(message, Mapping) else getattr(message, key, None)


def is_chat(value: Any) -> bool:
    """Whether it is a list of messages, as chat APIs take them. Tools' calls may be among them."""
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(_part(message, "role") or _part(message, "call_id") for message in value)
    )


def _text(content: Any) -> str:
    """A message's content is a string, or a list of parts, of which some are images."""
    if isinstance(content, list | tuple):
        return " ".join(filter(None, map(_text, content)))
    if isinstance(content, str | None):
        return content or ""
    return _text(_part(content, "text"))


def _task_in(asked: list[str]) -> str | None:
    """The latest message. One as short as "yes" comes after the latest that says more."""
    if not asked or gaps_in(asked[-1]) + 1 >= WORDS_IN_TEXT:
        return asked[-1] if asked else None
    longer = [text for text in asked[:-1] if gaps_in(text) + 1 >= WORDS_IN_TEXT]
    return " ".join([*longer[-1:], asked[-1]])


def described(messages: Sequence[Any], key: str = PROMPT) -> dict[str, Any]:
    """The user's latest message, the system prompt, and the size of the whole, which sets its cost.

    >>> described([{"role": "user", "content": "Hi"}])
    {'prompt': 'Hi', 'prompt.system': None, 'prompt.chars': 2, 'prompt.turns': 1}
    """
    texts = [(_part(m, "role"), _text(_part(m, "content") or _part(m, "output"))) for m in messages]
    asked = [text for role, text in texts if role == "user"]
    system = " ".join(text for role, text in texts if role in ("system", "developer"))
    return {
        key: _task_in(asked),
        f"{key}.system": system or None,
        f"{key}.chars": sum(len(text) for _, text in texts),
        f"{key}.turns": len(asked),
    }
