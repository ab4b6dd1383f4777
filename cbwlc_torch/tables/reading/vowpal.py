"""Vowpal Wabbit's contextual bandit logs: single-line, multi-line and DSJSON.

Each becomes a table of `arm`, `reward` (the negated cost), `propensity` and `features`, with
`available` where the log lists the actions on offer.
"""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.reading.records import from_records, json_objects
from cbwlc_torch.tables.table import Table

COLUMNS = ("arm", "reward", "propensity", "features", "available")
Line = tuple[int, str]


@dataclass
class Example:
    line: int
    features: list[str] = field(default_factory=list)
    actions: dict[str, list[str]] = field(default_factory=dict)  # each one's features, by name
    arm: str | None = None
    cost: Any = None
    propensity: Any = None

    def offer(self, features: list[str], name: str | None = None) -> str:
        """Actions are known by their features, since their order differs between examples."""
        name = name or " ".join(token.split("^", 1)[-1] for token in features) or "action"
        while name in self.actions:
            name += "'"
        self.actions[name] = features
        return name

    def record(self) -> dict[str, Any]:
        try:
            reward = 0.0 - float(self.cost)
        except (TypeError, ValueError):
            reward = self.cost  # refused later, with its row and value
        cells = (
            self.arm,
            reward,
            self.propensity,
            " ".join(self.features),
            list(self.actions) or None,
        )
        return dict(zip(COLUMNS, cells, strict=True))


def _split(source: str, number: int, line: str) -> tuple[list[str], list[str]]:
    """A line's label words, and its features as `namespace^name[:value]`."""
    head, *sections = line.rstrip("\n").split("|")
    if not sections:
        raise CbwlcError(f"{source}, line {number}: a Vowpal Wabbit example needs a '|'.")
    features = []
    for section in sections:
        words = section.split()
        namespace, _, scale = ("" if not words or section[0].isspace() else words.pop(0)).partition(
            ":"
        )
        for word in words:
            name, _, value = word.partition(":")
            try:
                weight = float(value or 1) * float(scale or 1)
            except ValueError:
                name, weight = f"{name}={value}", 1.0
            features.append(f"{namespace}^{name}" + ("" if weight == 1 else f":{weight}"))
    return [word for word in head.split() if not word.startswith("'")], features


def _label(source: str, number: int, words: list[str]) -> list[str] | None:
    """The played action's `action:cost:probability`, if the line has one."""
    labels = [word.split(":") for word in words]
    played = [label for label in labels if len(label) == 3]
    if len(played) > 1 or any(len(label) > 3 for label in labels):
        raise CbwlcError(f"{source}, line {number}: expected one label action:cost:probability.")
    return played[0] if played else None


def _single_line(source: str, lines: Iterable[Line]) -> Iterator[Example]:
    for number, line in lines:
        if line.strip():
            words, features = _split(source, number, line)
            example = Example(number, features)
            if label := _label(source, number, words):
                example.arm, example.cost, example.propensity = label
            listed = [word.split(":")[0] for word in words if re.match(r"\d+(:|$)", word)]
            example.actions = {action: [] for action in listed if len(listed) > 1}
            yield example


def _multi_line(source: str, lines: Iterable[Line]) -> Iterator[Example]:
    for blank, group in itertools.groupby(lines, lambda line: not line[1].strip()):
        if blank:
            continue
        block = list(group)
        example = Example(block[0][0])
        for number, line in block:
            words, features = _split(source, number, line)
            if words[:1] == ["shared"]:
                example.features += features
                continue
            name = example.offer(features)
            if label := _label(source, number, words):
                if example.arm is not None:
                    raise CbwlcError(f"{source}, line {number}: a second label in one example.")
                example.arm, (_, example.cost, example.propensity) = name, label
        yield example


def _json_features(value: Any, namespace: str = "", name: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for key, item in value.items():
            if key == "_text":
                yield from (f"{name}^{word}" for word in str(item).split())
            elif not key.startswith("_"):
                yield from _json_features(item, name or namespace, re.sub(r"[\s:]", "_", key))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _json_features(
                item, namespace, name if isinstance(item, dict) else f"{name}{index}"
            )
    elif isinstance(value, str):
        yield f"{namespace}^{name}=" + re.sub(r"[\s:]", "_", value)
    elif value:
        yield f"{namespace}^{name}:{float(value)}"


def _dsjson(source: str, lines: Iterable[str]) -> Iterator[Example]:
    for number, event in json_objects(source, lines):
        try:
            example = Example(number, list(_json_features(event["c"])))
            names = [
                example.offer(
                    list(_json_features(action)), action.get("_tag") and str(action["_tag"])
                )
                for action in event["c"]["_multi"]
            ]
            index = event.get("_labelIndex", event.get("_label_Action", 0) - 1)
            if index >= 0 and not event.get("_skipLearn"):
                example.arm, example.cost = names[index], event.get("_label_cost")
                example.propensity = event.get("_label_probability")
        except (KeyError, IndexError, TypeError, AttributeError) as error:
            raise CbwlcError(
                f"{source}, line {number}: a DSJSON event needs c._multi, with _labelIndex "
                f"pointing into it ({error!r})."
            ) from error
        yield example


def _is_multi_line(sample: list[str]) -> bool:
    """Single-line logs label every line and number actions from 1."""
    heads = [line.split("|")[0].split() for line in sample if line.strip()]
    if any(head and (head[0] == "shared" or head[0].startswith("0:")) for head in heads):
        return True
    has_gaps = "\n\n" in "".join(line if line.strip() else "\n" for line in sample).strip()
    return has_gaps and sum(not head for head in heads) * 2 >= len(heads)


def read_vowpal(source: str, lines: Iterator[str], format: Format) -> Table:
    sample = list(itertools.islice(lines, 1000))
    lines = itertools.chain(sample, lines)
    if format.kind == "dsjson":
        examples = _dsjson(source, lines)
    else:
        examples = (_multi_line if _is_multi_line(sample) else _single_line)(
            source, enumerate(lines, 1)
        )
    actions: dict[str, list[str]] = {}

    def records() -> Iterator[tuple[int, dict[str, Any]]]:
        for example in examples:
            actions.update(example.actions)
            yield example.line, example.record()

    table = from_records(source, records(), format)
    table.types["features"] = "tokens"
    if any(actions.values()):
        described = (
            {"arm": name, "features": " ".join(tokens)} for name, tokens in actions.items()
        )
        table.arm_table = from_records(f"{source} (actions)", enumerate(described, 1), format)
        table.arm_table.types["features"] = "tokens"
    return table
