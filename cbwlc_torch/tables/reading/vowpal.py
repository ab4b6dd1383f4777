"""Vowpal Wabbit's contextual bandit logs, with the meaning that its own parser gives them.

Each becomes a table of `arm`, `reward` (the negated cost), `propensity` and `features`, with
`available` where the log lists the actions on offer. Actions that seldom come again, or whose
features change, are also listed with their features, in `candidates`.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cbwlc_torch.errors import CbwlcError, warn
from cbwlc_torch.tables.arm_columns import MAX_ARMS_IN_A_COLUMN, OFFERS
from cbwlc_torch.tables.candidates import COLUMN, PREFIX, SLOT, are_fresh
from cbwlc_torch.tables.reading.format import Format
from cbwlc_torch.tables.reading.records import from_records
from cbwlc_torch.tables.reading.vowpal_example import UNREAD, Example, Slot, each_slot, unread
from cbwlc_torch.tables.reading.vowpal_json import json_examples
from cbwlc_torch.tables.table import Table

Line = tuple[int, str]


def _number(text: Any) -> Any:
    """What is no number stays, to be refused with its row and value."""
    try:
        return float(text)
    except (TypeError, ValueError, OverflowError):
        return text


def _section_features(section: str) -> Iterator[str]:
    words, anonymous = section.split(), itertools.count()
    namespace, _, scale = ("" if not words or section[0].isspace() else words.pop(0)).partition(":")
    factor = factor if isinstance(factor := _number(scale or 1), float) else 1.0
    for word in words:
        name, _, value = word.partition(":")
        name, weight = name or str(next(anonymous)), _number(value or 1)
        if not isinstance(weight, float):
            yield f"{namespace}^{name}={value}"  # its namespace's scale does not apply
        elif (weight := weight * factor) and not math.isnan(weight):
            yield f"{namespace}^{name}" + ("" if weight == 1 else f":{weight}")


def _head(line: str) -> list[str]:
    """The label's words. A last word that touches the bar, or starts with a quote, is a tag."""
    words = (head := line.partition("|")[0]).split()
    return words[:-1] if words and (not head[-1].isspace() or words[-1][0] == "'") else words


def _split(source: str, number: int, line: str) -> tuple[list[str], list[str]]:
    if "|" not in line:
        raise CbwlcError(f"{source}, line {number}: a Vowpal Wabbit example needs a '|'.")
    if (first := line.split(None, 1)[0]) in UNREAD:
        raise unread(source, number, first)
    sections = line.rstrip("\n").split("|")[1:]
    return _head(line), [feature for section in sections for feature in _section_features(section)]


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


def _slot(source: str, number: int, words: list[str], features: list[str]) -> Slot:
    """`words` are `action:cost:probability,action:probability,...` and the actions included."""
    try:
        labels = [word.split(",")[0].split(":") for word in words if ":" in word]
        included = [int(a) for word in words if ":" not in word for a in word.split(",")]
        action, cost, chance = labels[0] if labels else ("0", None, None)
        return Slot(features, included, (int(action), cost, chance) if labels else None)
    except ValueError:
        raise CbwlcError(
            f"{source}, line {number}: a slot's label is action:cost:probability, with the "
            "action's number."
        ) from None


def _page(source: str, block: list[Line]) -> Iterator[Example]:
    """The conditional contextual bandit's form: `ccb shared`, `ccb action` and `ccb slot`."""
    page, slots = Example(block[0][0]), []
    for number, line in block:
        head, bar, rest = line.partition("|")
        kind, features = head.split()[1:2], _split(source, number, bar + rest)[1]
        if kind == ["slot"]:
            slots.append(_slot(source, number, _head(line)[2:], features))
        elif kind == ["action"]:
            page.offer(features)
        elif kind == ["shared"]:
            page.features += features
        else:
            raise CbwlcError(f"{source}, line {number}: expected ccb shared, action or slot.")
    return each_slot(source, page, slots)


def _multi_line(source: str, lines: Iterable[Line]) -> Iterator[Example]:
    for blank, group in itertools.groupby(lines, lambda line: not line[1].strip()):
        if blank:
            continue
        block = list(group)
        if block[0][1].split()[0] == "ccb":
            yield from _page(source, block)
            continue
        example = Example(block[0][0])
        for number, line in block:
            words, features = _split(source, number, line)
            if words[:1] == ["shared"] or line.lstrip().startswith("shared|"):
                example.features += features
                continue
            name = example.offer(features)
            if label := _label(source, number, words):
                if example.arm is not None:
                    raise CbwlcError(f"{source}, line {number}: a second label in one example.")
                example.arm, (_, example.cost, example.propensity) = name, label
        example.is_void = not example.actions
        yield example


def _is_multi_line(sample: list[str]) -> bool:
    """There, blank lines part the examples, and each labels only one of its lines."""
    if any(re.match(r"\s*(shared|ccb)\b", line) for line in sample):
        return True
    blocks = [
        list(group)
        for filled, group in itertools.groupby(sample, lambda s: bool(s.strip()))
        if filled
    ]
    labelled = [sum(bool(_head(line)) for line in block) for block in blocks]
    is_one = len(blocks) == 1 and any(
        word.startswith("0:") for line in blocks[0] for word in _head(line)
    )
    return (len(blocks) > 1 or is_one) and max(labelled) <= 1 < max(map(len, blocks))


def _names(actions: dict[str, list[str]]) -> dict[str, str]:
    """An action's name leaves out the namespaces, unless only those tell it from another."""
    short = {}
    for identity, features in actions.items():
        whole = " ".join(sorted(features))
        words = " ".join(token.split("^", 1)[-1] for token in features)
        short[identity] = (
            words + identity[len(whole) :] if whole and identity.startswith(whole) else identity
        )
    uses = Counter(" ".join(sorted(name.split())) for name in short.values())
    return {i: n if uses[" ".join(sorted(n.split()))] == 1 else i for i, n in short.items()}


def _evenly_kept(source: str, examples: list[Example]) -> list[Example]:
    """Under `pdrop` an example stands for 1 / (1 - pdrop). Thinning the others to the same rate
    gives the same means as those weights, with intervals that stay true."""
    kept = np.array([example.kept for example in examples])
    if not len(kept) or kept.min() == kept.max():
        return examples
    order = np.lexsort((np.random.default_rng(0).random(len(kept)), kept))
    steps = np.floor(np.cumsum((kept.min() / kept)[order]) + 0.5)
    chosen = np.sort(order[np.diff(steps, prepend=0) > 0])
    warn(
        f"{source}: its events were logged at different rates (pdrop). To weigh them alike, "
        f"{len(chosen):,} of {len(kept):,} are kept."
    )
    return [examples[index] for index in chosen]


def read_vowpal(source: str, lines: Iterator[str], format: Format) -> Table:
    sample = list(itertools.islice(lines, 1000))
    lines = itertools.chain(sample, lines)
    if format.kind == "dsjson":
        stream = json_examples(source, lines)
    else:
        stream = (_multi_line if _is_multi_line(sample) else _single_line)(
            source, enumerate(lines, 1)
        )
    actions: dict[str, list[str]] = {}
    examples, void, is_varied = [], [], False
    for example in stream:
        # An action mostly has the same features each time, and then they are held once.
        example.actions = {
            k: first if (first := actions.setdefault(k, v)) == v else v
            for k, v in example.actions.items()
        }
        is_varied |= any(sorted(v) != sorted(actions[k]) for k, v in example.actions.items())
        example.features = [" ".join(example.features)]  # one string takes less memory than many
        void.append(example.line) if example.is_void else examples.append(example)
    if void:
        warn(
            f"{source}: {len(void):,} examples have no actions and are skipped, "
            f"first on line {void[0]}."
        )
    if any(example.arm is not None for example in examples):  # it is a log, and not requests
        examples = [example for example in examples if example.arm is not None or not example.slot]
    names = _names(actions)
    offers = sum(len(example.actions) for example in examples)
    has_candidates = any(actions.values()) and (
        is_varied or are_fresh(len(actions), offers) or len(actions) > MAX_ARMS_IN_A_COLUMN
    )

    def candidates(example: Example) -> dict[str, Any]:
        own = [{"id": names[k], "features": " ".join(v)} for k, v in example.actions.items()]
        return {COLUMN: own} if has_candidates else {}

    def record(example: Example) -> dict[str, Any]:
        cost = _number(example.cost)
        return (
            {
                "arm": names.get(example.arm or "", example.arm),
                "reward": 0.0 - cost if isinstance(cost, float) else cost,
                "propensity": _number(example.propensity),
                "features": example.features[0],
                OFFERS: [names[action] for action in example.actions] or None,
            }
            | candidates(example)
            | ({SLOT: example.slot} if example.slot else {})
        )

    table = from_records(
        source, ((e.line, record(e)) for e in _evenly_kept(source, examples)), format
    )
    table.types["features"] = "tokens"
    if has_candidates:
        table.types[f"{PREFIX}features"] = "tokens"
    if any(actions.values()):
        described = ({"arm": names[k], "features": " ".join(v)} for k, v in actions.items())
        table.arm_table = from_records(f"{source} (actions)", enumerate(described, 1), format)
        table.arm_table.types["features"] = "tokens"
    return table
