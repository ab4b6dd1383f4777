"""PostgreSQL URLs, whose passwords go into no file, message or child process."""

import re
from urllib.parse import unquote

SCHEMES = ("postgresql://", "postgres://")
# As libpq reads a URL, the user's part ends before the first slash. A slash in a password is a
# mistake, which shows in a port that is no number; that password is hidden too.
PASSWORD = re.compile(
    r"(?<=://)([^:/@\s\[]*):([^/\s]*|(?!\d+[/,])\S*)(?=@)|(?<=[?&])((?:ssl)?password)=([^&\s]*)&?"
)
# libpq's other form. A folder such as host=eu/store.db is not taken for it.
KEYS_AND_VALUES = re.compile(
    r"password\s*=|[\s;](host|port|user|dbname)\s*=|(^|/)(host|hostaddr|dbname|service)\s*=[^/]*$",
    re.IGNORECASE,
)
hidden: dict[str, dict[str, str]] = {}  # by the URL without them


def is_url(source: object) -> bool:
    return isinstance(source, str) and source.startswith(SCHEMES)


def without_password(text: str) -> str:
    """
    >>> without_password("postgresql://me:p@ss@host/db?password=x&sslpassword=y&sslmode=require")
    'postgresql://me@host/db?sslmode=require'
    """
    if "://" not in text:
        return text
    return PASSWORD.sub(lambda found: found[1] or "", text).rstrip("?&")


def passwords_in(url: str) -> list[str]:
    return [secret for found in PASSWORD.finditer(url) if (secret := found[2] or found[4])]


def hide_password(text: str) -> str:
    """The text without its URL's passwords, which this process alone still gets to use."""
    matches = PASSWORD.finditer(text)
    found = {m[3] or "password": unquote(secret) for m in matches if (secret := m[2] or m[4])}
    shown = without_password(text)
    if found and (start := shown.find("postgres")) >= 0:
        hidden[shown[start:].rstrip("'\"")] = found
    return shown


def without_secrets(message: str, url: str) -> str:
    """A driver's `message`, which may quote pieces of a password that it could not parse."""
    for secret in (*passwords_in(url), *hidden.get(url, {}).values()):
        for part in {secret, unquote(secret), *re.split(r"[@/:%]", secret)} - {""}:
            message = message.replace(part, "***")
    return message
