"""What a request to LiteLLM says, whichever API it came by."""

import json
from collections.abc import Mapping
from typing import Any

Request = Mapping[str, Any]
TOKENS_A_MESSAGE = 8  # for its role and its marks
# Parts whose tokens the request does not show.
UNSEEN = ("image", "file", "audio", "document", "video", "item_reference", "web_search", "mcp")


def metadata_of(request: Request) -> dict[str, Any]:
    """Some routes keep `metadata` for the provider, and their own under another key."""
    own = request.get("litellm_metadata")
    return own if isinstance(own, dict) and own else request.get("metadata") or {}


def messages_of(request: Request) -> list[Any]:
    """As a chat, with the system prompt first."""
    given = request.get("messages") or request.get("input") or request.get("prompt") or []
    items = [
        {"role": "user", "content": item} if isinstance(item, str | int) else _as_dict(item)
        for item in (given if isinstance(given, list) else [given])
    ]
    system = request.get("system") or request.get("instructions")
    messages = [{**item, "role": item.get("role") or "tool"} for item in items]
    return [{"role": "system", "content": system}] * bool(system) + messages


def _as_dict(item: Any) -> Mapping[str, Any]:
    if hasattr(item, "model_dump"):
        return item.model_dump(exclude_none=True)  # type: ignore[no-any-return]
    return item if isinstance(item, Mapping) else {"role": "user", "content": str(item)}


def team_of(metadata: Request) -> Any:
    """Behind the proxy only the key says it, since callers write the rest of the metadata."""
    has_key = any(name.startswith("user_api_key") for name in metadata)
    return metadata.get("user_api_key_team_id" if has_key else "team")


def session_of(request: Request) -> str | None:
    """One key's session is not another's."""
    metadata = metadata_of(request)
    name = request.get("litellm_session_id") or metadata.get("session_id")
    return None if name is None else f"{metadata.get('user_api_key_hash') or ''} {name}"


def most_tokens_in(request: Request) -> int | None:
    """No tokenizer makes more than one of each byte. None if the request does not show them all."""
    messages, tools = messages_of(request), request.get("tools") or []
    contents = [m["content"] for m in messages if isinstance(m.get("content"), list)]
    parts = [part for some in (*contents, messages, tools) for part in some]
    kinds = [str(part.get("type")) for part in parts if isinstance(part, Mapping)]
    if request.get("previous_response_id") or any(u in kind for kind in kinds for u in UNSEEN):
        return None
    more = [request.get(key) for key in ("tools", "functions", "response_format", "text")]
    values = [v for m in messages for key, v in m.items() if key != "role"] + more
    texts = (
        v if isinstance(v, str) else json.dumps(v, ensure_ascii=False, default=str)
        for v in filter(None, values)
    )
    size = sum(len(text.encode(errors="replace")) for text in texts)
    return size + TOKENS_A_MESSAGE * (len(messages) + 1)


def _counts(request: Request, *keys: str) -> list[int]:
    """Those that are stated, also in `extra_body`. To some servers, 0 and -1 mean no limit."""
    extra = request.get("extra_body")
    parts = request, extra if isinstance(extra, Mapping) else {}
    given = (str(part.get(key)).partition(".")[0] for part in parts for key in keys)
    return [int(count) for count in given if count.isdecimal() and int(count)]


def most_tokens_out(request: Request) -> int | None:
    """For one answer, as the caller or the deployment limits it."""
    return max(
        _counts(request, "max_tokens", "max_completion_tokens", "max_output_tokens"), default=None
    )


def answers_in(request: Request) -> int:
    prompts = request.get("prompt")
    return max(_counts(request, "n", "best_of"), default=1) * (
        len(prompts) if isinstance(prompts, list) else 1
    )
