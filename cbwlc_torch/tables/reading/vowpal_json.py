"""Vowpal Wabbit's JSON logs: DSJSON, whose context is under `c`, and plain JSON."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.reading.records import json_objects
from cbwlc_torch.tables.reading.vowpal_example import Example, Slot, each_slot, unread


def _features(value: Any, namespace: str = "", name: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for key, item in value.items():
            if key == "_text":
                yield from (f"{name}^{word}" for word in str(item).split())
            elif not key.startswith("_"):
                yield from _features(item, name or namespace, re.sub(r"[\s:]", "_", key))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _features(
                item, namespace, name if isinstance(item, dict) else f"{name}{index}"
            )
    elif isinstance(value, str):
        yield f"{namespace}^{name}=" + re.sub(r"[\s:]", "_", value)
    elif value:
        yield f"{namespace}^{name}:{float(value)}"


def _label(owner: dict[str, Any]) -> dict[str, Any]:
    """`action`, `cost`, `probability` and `index`, however they are spelled."""
    label = owner.get("_label")
    if isinstance(label, str):
        label = dict(zip(("action", "cost", "probability"), label.split(":"), strict=False))
    parts = {k[6:].lstrip("_"): v for k, v in owner.items() if k.startswith("_label")}
    return {key.lower(): value for key, value in (parts | (label or {})).items() if key}


def _example(number: int, event: dict[str, Any]) -> Example:
    is_dsjson = isinstance(event.get("c"), dict) and "_multi" not in event
    context = event["c"] if is_dsjson and "_multi" in event["c"] else event
    example, label = Example(number, list(_features(context))), _label(event)
    example.kept = 1 - float(event.get("pdrop", 0)) if context is not event else 1.0
    actions = context.get("_multi") or []
    for action in actions:
        example.offer(list(_features(action)), action.get("_tag") and str(action["_tag"]))
    for index, action in enumerate(actions):
        label = own | {"index": index} if "cost" in (own := _label(action)) else label
    if actions and (index := int(label.get("index", int(label.get("action", 0)) - 1))) >= 0:
        example.arm = list(example.actions)[index]
    elif not actions and not is_dsjson and "action" in label:
        example.arm = str(label["action"])
    example.is_void = not actions and example.arm is None
    if event.get("_skipLearn"):
        example.arm = None
    if example.arm is not None:
        example.cost, example.propensity = label.get("cost"), label.get("probability")
    return example


def _slots(event: dict[str, Any], context: dict[str, Any]) -> Iterator[Slot]:
    """An outcome lists the played action first. It names its slot by `_id`, or else by place."""
    outcomes = [] if event.get("_skipLearn") else event.get("_outcomes") or []
    by_id = {outcome["_id"]: outcome for outcome in outcomes if "_id" in outcome}
    slots = context.get("_slots") or [{}] * len(outcomes)
    named = by_id.keys() & {slot.get("_id") for slot in slots}
    for place, slot in enumerate(slots):
        is_in_order = place < len(outcomes) and outcomes[place].get("_id") not in named
        in_order = outcomes[place] if is_in_order else slot
        outcome, label = by_id.get(slot.get("_id"), in_order), None
        if "_a" in outcome:
            action, chance = (np.ravel(outcome[key])[0].item() for key in ("_a", "_p"))
            label = action, outcome.get("_label_cost"), chance
        yield Slot(list(_features(slot)), list(map(int, slot.get("_inc") or ())), label)


def json_examples(source: str, lines: Iterable[str]) -> Iterator[Example]:
    for number, event in json_objects(source, lines):
        context = event["c"] if isinstance(event.get("c"), dict) else event
        has_slots = "_slots" in context or "_outcomes" in event
        if has_slots and "_label_cost" in event:
            raise unread(source, number, "slates")
        if "_label_ca" in event:
            raise unread(source, number, "ca")
        try:
            example = _example(number, event)
            slots = list(_slots(event, context)) if has_slots else []
        except (
            LookupError,
            TypeError,
            AttributeError,
            ValueError,
            ArithmeticError,
            RecursionError,
        ) as error:
            raise CbwlcError(
                f"{source}, line {number}: a Vowpal Wabbit event needs its actions in _multi, with "
                f"_labelIndex pointing into it ({error!r})."
            ) from error
        if not 0 < example.kept <= 1:
            raise CbwlcError(f"{source}, line {number}: pdrop must be at least 0 and below 1.")
        yield from each_slot(source, example, slots) if has_slots else [example]
