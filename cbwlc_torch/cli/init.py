"""Print a task file for your table.

  cbwlc init export.csv > task.yaml

Give any key of the env that you know, as in env.reward=amount, and the rest is guessed from it.
If the file is ambiguous, settle it with a key such as env.format.decimal=,
"""

import argparse
import sys
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from cbwlc_torch.cli import overrides
from cbwlc_torch.cli.console import heavy_imports
from cbwlc_torch.cli.task import escaped
from cbwlc_torch.core.urls import SCHEMES, without_password
from cbwlc_torch.display.words import printable
from cbwlc_torch.errors import unknown
from cbwlc_torch.resources import BUNDLED

if TYPE_CHECKING:
    from cbwlc_torch.tables.guessing.roles import Roles
    from cbwlc_torch.tables.table import Table

KINDS = {
    "logged": "a log: each row holds one arm's outcome",
    "table": "a full table: each row holds every arm's outcome",
    "labels": "labelled rows: naming a row's class earns 1",
}
KEYS = """
    arm arms reward label propensity id context resources known null_arm available types recode
    missing_outcomes ranges clip learn_from shuffle format cluster weight time control report_by
    chosen candidates dose
""".split()  # noqa: SIM905
MEANINGS = {
    "id": "the rows with one id are one case, each with another arm",
    "arm": "what each row was given; a list of columns combines them",
    "chosen": "the one row of each id that was played",
    "reward": "what to maximise",
    "propensity": "the chance that the row had of its arm",
    "available": "the arms on offer in each row",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "cbwlc init DATA [env.KEY=VALUE ...]"
    parser.add_argument("data", metavar="DATA")


def _literal(value: Any, is_key: bool = False) -> str:
    """One line of YAML that reads back as exactly this value."""
    if isinstance(value, dict):
        pairs = (f"{_literal(key, True)}: {_literal(item)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    if value is None:
        return "null"
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, str) and not (value.isidentifier() and yaml.safe_load(value) == value):
        value = value if is_key else escaped(value)
        return yaml.safe_dump(
            value, default_style='"', allow_unicode=True, width=sys.maxsize
        ).strip()
    return str(value).lower() if isinstance(value, bool) else str(value)


def _comment(text: str, indent: str = "  ") -> list[str]:
    return textwrap.wrap(
        printable(text),
        100,
        initial_indent=f"{indent}# ",
        subsequent_indent=f"{indent}#   ",
        break_on_hyphens=False,
        break_long_words=False,
    )


def _context_lines(table: "Table", roles: "Roles", unfit: dict[str, str]) -> Iterator[str]:
    from cbwlc_torch.tables.encoding.inference import infer_type
    from cbwlc_torch.tables.guessing.ids import is_catalogue
    from cbwlc_torch.tables.guessing.lookalikes import warn_of_lookalike

    stated = roles.keys.get("context")
    by_reason, by_type = defaultdict(list), defaultdict(list)
    for name, reason in unfit.items():
        by_reason[reason].append(name)
    yield "  # The context may hold only what is known before an arm is chosen."
    for reason, names in by_reason.items():
        yield from _comment(f"Left out, {reason}: {', '.join(names)}")
    context = [
        name for name in table.named_columns if name not in roles.taken and name not in unfit
    ]
    if stated is not None:
        names = stated if isinstance(stated, list) else [stated]
        context = [table.resolve(name, "env.context") for name in names]
    types = dict(roles.keys.get("types") or {})
    for name in context:
        kind = types.get(name) or infer_type(table, name)
        if name not in (*types, *roles.by_arm) and is_catalogue(table, name, kind):
            kind = types[name] = "id"
        if name not in types:
            warn_of_lookalike(table, name, kind)
        by_type[kind].append(name)
    if types:
        yield f"  types: {_literal(types)}" + "  # an id gets a learned embedding" * (
            "id" in by_type
        )
    for kind, names in by_type.items():
        yield from _comment(f"Read as {kind} (env.types changes that): {', '.join(names)}")
    if own := [name for name in context if name in roles.by_arm]:
        yield from _comment(f"Each arm's own features. Take out any outcome: {', '.join(own)}")
    if len(line := f"  context: {_literal(context)}") <= 100:
        yield line
    else:
        yield from ["  context:", *(f"    - {_literal(name)}" for name in context)]


def _task_lines(path: str, table: "Table", roles: "Roles", format: dict[str, Any]) -> Iterator[str]:
    from cbwlc_torch.tables.arm_columns import arm_cells, distinct_arms
    from cbwlc_torch.tables.guessing.context import unfit_columns

    unfit = unfit_columns(table, roles) if roles.keys.get("context") is None else {}
    yield "# @package _global_"
    yield f"# A guess from {table.rows:,} rows. Check each line, and add your limits."
    yield from ["defaults:", f"  - override /env: {roles.kind}  # {KINDS[roles.kind]}", "env:"]
    yield f"  path: {_literal(path)}"
    if format:
        yield "  format:"
        yield from (f"    {key}: {_literal(value)}" for key, value in format.items())
    for key, value in ((k, v) for k, v in roles.keys.items() if k not in ("context", "types")):
        note = roles.notes.get(key) or MEANINGS.get(key)
        yield f"  {key}: {_literal(value)}" + (f"  # {note}" if note else "")
    if roles.incomplete and "missing_outcomes" not in roles.keys:
        yield "  missing_outcomes: drop  # some rows have no outcome; the run counts them"
    yield from _context_lines(table, roles, unfit)

    arms: Any = roles.keys.get("arms")
    if roles.has_candidates:
        yield from _comment("Each round has its own candidates, which one model scores.")
    elif roles.keys.get("dose"):
        yield from _comment("The arm is an amount. A resource may be its column, or a multiple.")
    elif arms is None:
        arms = distinct_arms(table.source, arm_cells(table, roles.arm_columns))
        yield from _comment(
            f"The {len(arms):,} arms: {', '.join(arms[:20])}{', ...' * (len(arms) > 20)}"
        )
    yield "  # A resource is a column, which is learned, or a known price for each arm."
    if roles.resources:
        yield "  # Any that you did not name is a guess from its name alone."
    yield "  resources:"
    yield from (
        f"    {_literal(name, True)}: {_literal(spec)}" for name, spec in roles.resources.items()
    )
    if arms:
        yield f"    # uses: {{{_literal(arms[-1], True)}: 1}}"
    yield from [
        "budget:",
        "  # Totals are at_most and at_least; per round, mean_at_most and mean_at_least.",
        "  limits:",
    ]
    yield f"    # {_literal(next(iter(roles.resources), 'uses'), True)}: {{mean_at_most: 0.3}}"


def run(options: argparse.Namespace) -> None:
    with heavy_imports():
        from cbwlc_torch.tables.guessing.roles import Guesser
        from cbwlc_torch.tables.reading.reader import read_table

    given = overrides.parse(options.overrides, ["env"])["env"]
    for key in given.keys() - set(KEYS):
        raise unknown("key", key, KEYS, "env")
    format = given.pop("format", {})
    table = read_table(options.data, format)
    table.recode(given.get("recode") or {})
    path = (
        without_password(options.data)
        if options.data.startswith((BUNDLED, *SCHEMES))
        else str(Path(options.data).expanduser().absolute())
    )
    roles = Guesser(table, given).guess()
    text = "\n".join(_task_lines(path, table, roles, format)) + "\n"
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode())  # UTF-8 whatever the console's code page
