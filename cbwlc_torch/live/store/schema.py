"""The tables of store format 3."""

from cbwlc_torch.core.database import Database
from cbwlc_torch.errors import CbwlcError

VERSION = 3
# Each table's columns, and its primary key after the bandit's name.
TABLES = {
    "bandits": ("serial BIGINT, stamp TEXT, head TEXT, prices TEXT", ""),
    "terms": ("terms TEXT, definition TEXT", ""),
    "choices": (
        "number BIGINT, id TEXT, time FLOAT, arm TEXT, state TEXT, open INTEGER, used TEXT, "
        "held TEXT, details TEXT",
        "number",
    ),
    "contexts": ("number BIGINT, time FLOAT, context TEXT, line TEXT, encoded BLOB", "number"),
    "counters": (
        "period TEXT, epoch INTEGER, start BIGINT, per TEXT, hash TEXT, name TEXT, rounds BIGINT, "
        "used TEXT, held TEXT, details TEXT",
        "period, epoch, per, start, hash",
    ),
    "periods": (
        "period TEXT, epoch INTEGER, start BIGINT, began FLOAT, share FLOAT, limits TEXT",
        "period, epoch, start",
    ),
    "lessons": ("number BIGINT, lesson TEXT", "number"),
    "snapshots": ("token TEXT, part INTEGER, bytes BLOB", "token, part"),
    "alerts": ("stamp TEXT, time FLOAT, alerts TEXT", "stamp"),
    "log": ("number BIGINT, time FLOAT, line TEXT", "number"),
    "sessions": ("hash TEXT, number BIGINT", "hash"),
    "unwritten": ("number BIGINT, time FLOAT, line TEXT", "number"),
}
# SQLite keeps long rows better beside their key.
WIDE = ("terms", "contexts", "snapshots", "log", "unwritten")
INDEXES = (
    "UNIQUE INDEX IF NOT EXISTS cbwlc_choices_by_id ON cbwlc_choices (bandit, id)",
    "INDEX IF NOT EXISTS cbwlc_open_choices ON cbwlc_choices (bandit, state, number) WHERE open = "
    "1",
)


def columns(table: str) -> list[str]:
    return [column.split()[0] for column in TABLES[table][0].split(", ")]


def select(table: str) -> str:
    return f"SELECT {', '.join(columns(table))} FROM cbwlc_{table} WHERE bandit = ?"


def insert(table: str) -> str:
    return f"INSERT INTO cbwlc_{table} VALUES ({', '.join('?' * (1 + len(columns(table))))})"


def upsert(table: str, changing: str) -> str:
    changes = ", ".join(f"{name} = excluded.{name}" for name in changing.split())
    return f"{insert(table)} ON CONFLICT (bandit, {TABLES[table][1]}) DO UPDATE SET {changes}"


def version(database: Database) -> int | None:
    """None if it is no store yet."""
    if not database.has_table("cbwlc_head"):
        return None
    found = database.execute("SELECT version FROM cbwlc_head")
    if len(found) != 1 or not isinstance(found[0][0], int):
        raise CbwlcError(f"The store {database.name} is damaged: it has no format version.")
    if found[0][0] > VERSION:
        raise CbwlcError(
            f"The store {database.name} has format version {found[0][0]}, which is newer than this "
            f"release reads ({VERSION}). Upgrade cbwlc-torch."
        )
    return found[0][0]


def create_tables(database: Database) -> None:
    """Those that it lacks."""
    for table, (own, key) in TABLES.items():
        own = own.replace("BLOB", "BYTEA") if database.is_postgres else own
        rest = " WITHOUT ROWID" * (not database.is_postgres and table not in WIDE)
        key = f"PRIMARY KEY (bandit{', ' * bool(key)}{key})"
        database.execute(
            f"CREATE TABLE IF NOT EXISTS cbwlc_{table} (bandit TEXT, {own}, {key}){rest}"
        )
    for index in INDEXES:
        database.execute(f"CREATE {index}")


def create(database: Database) -> None:
    """`cbwlc_head` has the columns of format 1, so that its workers can read the version."""
    database.execute("CREATE TABLE cbwlc_head (version INTEGER, statement TEXT)")
    database.execute("INSERT INTO cbwlc_head VALUES (?, '{}')", [VERSION])
    create_tables(database)
