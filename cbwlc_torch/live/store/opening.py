"""Opening a store: making it or migrating it, and finding the bandit of a name in it."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from cbwlc_torch.core.database import Database
from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.live import saving
from cbwlc_torch.live.books import rows
from cbwlc_torch.live.books.memory import Memory
from cbwlc_torch.live.books.terms import Terms
from cbwlc_torch.live.migrations import store_format_1
from cbwlc_torch.live.player import Player
from cbwlc_torch.live.restating import restate
from cbwlc_torch.live.store import definition, schema, snapshots
from cbwlc_torch.live.store.sharing import SharedTeacher
from cbwlc_torch.live.store.tables import Tables, put_dump
from cbwlc_torch.live.turns import Options

MIGRATION_SECONDS = 120  # for which workers that start together wait for the one that migrates


def _upload(write: Callable[..., object], name: str, books: Memory, player: Player) -> None:
    """The first snapshot, which the books' head then names."""
    state = saving.frozen(saving.content_of(player, with_recipe=False))
    snapshot = snapshots.upload(write, rows.text(name), state, player.position)
    books.head.snapshots, books.head.learner = {snapshots.LEARNER: snapshot}, None


def _prepare(
    database: Database, parts: Mapping[str, Any], player: Player, options: Options
) -> None:
    """Leave it with the tables of today's format. A migration is one transaction."""
    with database.session([("SELECT 1", ())]):
        if (version := schema.version(database)) == schema.VERSION:
            return
    with database.transaction(MIGRATION_SECONDS if version else None):
        if (version := schema.version(database)) is None:
            schema.create(database)
        elif version == 2:  # its rows stand as they are
            schema.create_tables(database)
            database.execute("UPDATE cbwlc_head SET version = ?", [schema.VERSION])
        elif version == 1:
            first = store_format_1.statement(database)
            first |= definition.parts_of(first)
            if options.name == "default":
                definition.compare(database.name, parts, first, first)
            recipe = player.builder.recipe if options.name == "default" else None
            books, player = store_format_1.read(database, recipe, options.clock)
            store_format_1.replace_tables(database, books.head.now or 0.0, schema.create_tables)
            _upload(database.execute, "default", books, player)
            first = definition.facts_of(books.terms) | first
            del first["arm_features"], first["timezone"]  # format 1 did not compare them
            put_dump(database, "default", rows.dump_of(books, True), rows.dumps(first))
            database.execute(
                "UPDATE cbwlc_head SET version = ?, statement = '{}'", [schema.VERSION]
            )


def open_store(
    source: Any,
    books: Memory,
    player: Player,
    options: Options,
    settings: Mapping[str, Any],
    origin: str | None,
    may_differ: Collection[str] = (),
) -> SharedTeacher:
    """`books` and `player` are as the arguments state them, and start the bandit if it is new.

    `settings` are applied to one that is there. `origin` marks the file that they came from.
    """
    database, name, stated = Database.shared(source), options.name, books.terms
    parts = definition.parts_of(player.builder.recipe.to_plain())
    wanted = definition.facts_of(stated) | parts
    _prepare(database, parts, player, options)
    query = "SELECT definition FROM cbwlc_terms WHERE bandit = ?", [rows.text(name)]
    if not (found := database.read(*query)):
        _upload(database.write, name, books, player)
        with database.transaction(MIGRATION_SECONDS if books.head.choices else None):
            if not (found := database.execute(*query)):
                made = wanted | {"guess": stated.guess} | rows.loads(books.definition or "{}")
                found = [(rows.dumps(made | parts | {"origin": origin}),)]
                put_dump(database, name, rows.dump_of(books, True), found[0][0])
    tables = Tables(database, name)
    if not isinstance(first := tables.decoded(rows.loads, found[0][0]), dict):
        raise CbwlcError(f"The store {database.name} is damaged: it lacks the bandit's definition.")
    with tables.transaction(writes=False):
        compared = {key: own for key, own in wanted.items() if key not in may_differ}
        definition.compare(
            database.name, compared, first, first | definition.facts_of(tables.terms)
        )
    if origin and origin != first.get("origin"):
        warn(
            f"The store {database.name} holds the bandit {name!r} already, so its own model and "
            "books go on, and the file's are not used. To serve a run, use `deploy`."
        )
    tables.definition = found[0][0]
    teacher = SharedTeacher(tables, player.builder.recipe, options)

    def applied(terms: Terms) -> Terms:
        given = dict(settings)
        if (
            terms.period
            and not origin
            and stated.guess not in (None, first.get("guess", stated.guess))
        ):
            given["guess"] = stated.guess
        if given.get("stated_holdout") == terms.stated_holdout:  # a restart undoes no `update`
            given.pop("holdout", None)
        if given.get("features", 0) <= terms.features:  # it is a least number of places
            given.pop("features", None)
        return (
            terms.changed(**given)
            if any(getattr(terms, k) != v for k, v in given.items())
            else terms
        )

    restate(teacher, applied)
    return teacher
