"""A guess at what kind of table this is, and at each column's role in it."""

import itertools
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.tables.arm_columns import (
    BARRED,
    CHOICE_ID,
    MAX_ARMS_IN_A_COLUMN,
    PLACEHOLDER,
    arm_cells,
    logged_time,
)
from cbwlc_torch.tables.candidates import COLUMN, are_fresh, own_column
from cbwlc_torch.tables.guessing import long_files
from cbwlc_torch.tables.long import Long
from cbwlc_torch.tables.numbers import parse_numbers
from cbwlc_torch.tables.sums import parse_sum
from cbwlc_torch.tables.table import Table

# Likeliest first.
ARM_WORDS = (
    r"arm action treatment treat treated trt tx variant offer intervention assign\w* exposure "
    r"segment condition campaign item ad creative model bid choice group rx\w*"
)
ARM_LETTERS, MOST_ARMS_UNDER_A_LETTER = "w d t z a", 10  # as papers write the treatment
# These often name something else.
VAGUE_WORDS = "segment condition campaign item ad model choice group score profit revenue y"
REWARD_WORDS = (
    r"reward outcome quality click\w* visit\w* conver\w+ bought purchase\w* solved success\w* "
    r"respon\w+ collected \w?recover\w* surviv\w+ opened won profit revenue score y"
)
COST_WORDS = "cost\\w* paid usd eur dollars seconds latency cash"
OUTCOME_WORDS = f"{REWARD_WORDS.replace(' score y', '')} {COST_WORDS} spend sales died"
PROPENSITY_WORDS = "propensity pscore prob\\w* chance p"
DOSE_WORDS, FEWEST_DOSES = r"dos\w+ discount\w* amount price bonus mg", 6
CHOSEN_WORDS, FEWEST_IDS = "chosen played selected picked served shown displayed", 20
LABEL_WORDS = "label class target species digit category y"
BLIND, UNSURE = "A BLIND GUESS", "AN UNSURE GUESS"


def words_of(name: str) -> list[str]:
    """In lower case, and at least one.

    >>> words_of("lastVisit_date")
    ['last', 'visit', 'date']
    """
    return re.findall(r"[^\W_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()) or [""]


def rank(name: str, words: str) -> float | None:
    """How well `name` fits the list: lower is better, and a whole name beats a part of one."""
    parts = words_of(name)
    options = words.split()
    for index, word in enumerate(options):
        if any(re.fullmatch(word, part) for part in parts):
            return index + len(options) * (
                len([p for p in parts if p not in ("", "id", "score")]) > 1
            )
    return None


def best(names: list[str], words: str) -> str | None:
    """The name that `rank` puts first for `words`; the earlier on a tie, and None if none fits."""
    ranked = [
        (found, index)
        for index, name in enumerate(names)
        if (found := rank(name, words)) is not None
    ]
    return names[min(ranked)[1]] if ranked else None


DESIGN_KEYS = ("cluster", "weight", "time")


def is_false(cluster: object) -> bool:
    """Whether `env.cluster` says that rows are independent. A task file keeps it as text."""
    return cluster is False or cluster in ("false", "False")


def doubt(name: str, words: str, rivals: list[str], role: str) -> str | None:
    """A note for a guess that rests on little. `rivals` are columns that could have the role."""
    if (found := rank(name, words)) is None and len(name) > 1:
        return f"{BLIND}: no column is named like the {role}. Set it"
    if others := [other for other in rivals if other != name and rank(other, words) is not None]:
        return f"{UNSURE}: the {role} may also be {', '.join(others[:4])}"
    if found is None or found >= len(words.split()) or rank(name, VAGUE_WORDS) is not None:
        return f"{UNSURE}: only its name suggests the {role}, and weakly. Check it"
    return None


@dataclass
class Roles:
    """What `cbwlc init` guesses of a table: the `kind` of env, and what each column is for."""

    kind: str
    keys: dict[str, Any] = field(default_factory=dict)  # of the env
    resources: dict[str, Any] = field(default_factory=dict)
    taken: set[str] = field(default_factory=set)  # columns that have a role
    incomplete: bool = False  # whether some outcome is missing
    notes: dict[str, str] = field(default_factory=dict)  # by key
    arm_columns: list[str] = field(default_factory=list)  # or the label's
    reward_terms: list[tuple[float, str]] = field(default_factory=list)
    has_candidates: bool = False  # whether the arms have no fixed names
    by_arm: set[str] = field(default_factory=set)  # the columns that differ within an id


class Guesser:
    """`given` holds the keys of the env that the user has set. The rest is guessed from them."""

    def __init__(self, table: Table, given: Mapping[str, Any] | None = None) -> None:
        self.table, self.given = table, dict(given or {})
        self.reward_terms = self._terms(self.given.get("reward"), "env.reward")
        self.spoken_for = {table.resolve(n, key) for key, n in self._named_in_given()}
        self.names = [name for name in table.named_columns if name not in self.spoken_for]
        self.levels: dict[str, int] = {}
        self.numeric: dict[str, tuple[float, float, bool]] = {}  # lowest, highest, any missing
        for name in table.named_columns:
            cells = table.column(name)
            self.levels[name] = table.rows if cells.dtype.is_nested() else cells.n_unique()
            try:
                values, is_text = parse_numbers(table, name)
            except CbwlcError:
                if rank(name, f"{OUTCOME_WORDS} {PROPENSITY_WORDS}") is not None:
                    raise
                continue
            if not is_text.any() and np.isfinite(values).any():
                self.numeric[name] = (
                    np.nanmin(values),
                    np.nanmax(values),
                    bool(np.isnan(values).any()),
                )

    def _terms(self, spec: Any, key: str) -> list[tuple[float, str]]:
        if spec is None or isinstance(spec, Mapping):
            return []

        def is_name(name: str) -> bool:
            return bool(self.table.find(name)) or name in (self.given.get("resources") or {})

        parts = spec if isinstance(spec, list) else [spec]
        terms = [term for part in parts for term in parse_sum(str(part), is_name, key)]
        return [(weight, name) for weight, name in terms if name]

    def _named_in_given(self) -> list[tuple[str, str]]:
        given, resources = self.given, self.given.get("resources") or {}
        named = [("env.reward", name) for _, name in self.reward_terms]
        for spec in resources.values():
            named += [("env.resources", name) for _, name in self._terms(spec, "env.resources")]
        for key in ("arm", "label", "id", "chosen", "candidates", "propensity", *DESIGN_KEYS):
            value = given.get(key)
            is_word = value in ("uniform", "estimate") or (key == "cluster" and is_false(value))
            if value and not isinstance(value, Mapping) and not is_word:
                named += [
                    (f"env.{key}", n) for n in (value if isinstance(value, list) else [value])
                ]
        return [
            (key, name)
            for key, name in named
            if PLACEHOLDER not in str(name) and (self.table.find(name) or name not in resources)
        ]

    def guess(self) -> Roles:
        roles = self._guess()
        roles.taken |= self.spoken_for
        roles.resources |= self.given.pop("resources", None) or {}
        roles.keys |= self.given
        if roles.kind == "logged" and (listed := roles.keys.get(COLUMN) or own_column(self.table)):
            roles.keys[COLUMN], roles.has_candidates = listed, True
            roles.taken.add(listed)
        roles.notes = {key: note for key, note in roles.notes.items() if key not in self.given}
        roles.reward_terms = self._terms(roles.keys.get("reward"), "env.reward")
        outcomes = [self.table.find(name) for _, name in roles.reward_terms]
        is_long_log = roles.kind == "logged" and "id" in roles.keys
        roles.incomplete |= not is_long_log and any(
            self.numeric.get(n, (0, 0, True))[2] for n in outcomes if n
        )
        if roles.kind == "logged" and not is_long_log and outcomes and outcomes[0] in self.numeric:
            values = parse_numbers(self.table, str(outcomes[0]))[0]
            if np.isnan(values).mean() > 0.5 and np.nanmin(values) > 0 and not self.is_ours:
                roles.keys.setdefault("missing_outcomes", "zero")
                roles.notes["missing_outcomes"] = "A GUESS: most rewards are blank, and none is 0"
        return roles

    @property
    def is_ours(self) -> bool:
        """Whether a Bandit wrote the table."""
        return CHOICE_ID in self.table.columns

    def _guess(self) -> Roles:
        table, given = self.table, self.given
        if "label" in given:
            return self._labels(table.resolve(given["label"], "env.label"))
        if any(PLACEHOLDER in name for _, name in self.reward_terms) and "arm" not in given:
            return self._wide_from(next(n for _, n in self.reward_terms if PLACEHOLDER in n))
        most = min(MAX_ARMS_IN_A_COLUMN, max(3, table.rows // 2))
        few = [name for name in self.names if 2 <= self.levels[name] <= most]
        if table.format.kind in ("vw", "dsjson"):
            return self._logged("arm", "reward", "propensity")
        in_unit = [n for n, (low, high, _) in self.numeric.items() if low >= 0 and 0 < high <= 1]
        in_unit = [name for name in in_unit if name in self.names]
        propensity = best(
            [n for n in in_unit if self.levels[n] != 2 or self.numeric[n][0] > 0], PROPENSITY_WORDS
        )
        arm = given.get("arm") or best([name for name in few if name != propensity], ARM_WORDS)
        is_log = given.keys() & {"arm", "reward", "propensity", "id", "cluster", "control"}
        letters = [n for n in few if len(n) == 1 and self.levels[n] <= MOST_ARMS_UNDER_A_LETTER]
        if not arm or (rank(str(arm), ARM_WORDS) or 0) >= len(ARM_WORDS.split()):
            arm = given.get("arm") or best(letters, ARM_LETTERS) or arm
        if not (arm and propensity) and not is_log and (wide := self._wide()):
            return wide
        outcomes = [n for n in self.numeric if n in self.names and n not in (arm, propensity)]
        reward = given.get("reward") or best(outcomes, REWARD_WORDS)
        label = None if is_log else best(few, LABEL_WORDS)
        if label and not propensity and not (arm and reward):
            return self._labels(label)
        reward = reward or next((n for n in reversed(outcomes) if self.levels[n] == 2), None)
        texts = [name for name in few if name not in self.numeric and self.levels[name] <= 100]
        if (
            not arm
            and not is_log
            and self.names[-1] in few
            and (not reward or self.names[-1] in texts)
            and not best(outcomes, REWARD_WORDS)
        ):
            return self._labels(self.names[-1])
        arm = arm or next(
            reversed(texts or [n for n in few if n not in (reward, propensity)]), None
        )
        reward = reward or next((name for name in reversed(outcomes) if name != arm), None)
        if not arm or not reward:
            raise CbwlcError(
                f"{table.source}: among {quoted(self.names)} there is no "
                + (
                    "numeric column for a reward."
                    if arm
                    else "column of a few values that could be an arm or a label."
                )
            )
        id_ = given.get("id")
        if not (id_ or self.is_ours or COLUMN in given):
            is_drawn = bool(propensity or "propensity" in given)
            rivals = [] if "arm" in given else self.names
            id_, arm = self._id_of_long(arm, rivals, str(reward), is_drawn) or (None, arm)
        roles = self._logged(arm, reward, propensity)
        return self._long(roles, table.resolve(id_, "env.id")) if id_ else roles

    def _id_of_long(
        self, arm: Any, rivals: list[str], reward: str, is_drawn: bool
    ) -> tuple[str, str] | None:
        """The columns of the id and the arm, which is the guessed one or among its `rivals`."""
        table = self.table
        if isinstance(arm, list):
            return None
        arms = [
            table.resolve(arm, "env.arm"),
            *(n for n in rivals if rank(n, ARM_WORDS) is not None),
        ]
        ids = (n for n in self.names if FEWEST_IDS <= self.levels[n] <= table.rows / 2)
        for id_, own in itertools.product(ids, dict.fromkeys(arms)):
            has_room = id_ != own and self.levels[id_] * self.levels[own] >= table.rows
            if not (has_room and long_files.has_each_arm_once(table, id_, own)):
                continue
            is_as_guessed = long_files.determines(table, own, arms[0])  # as an ad does its campaign
            if self._marks_the_played(id_, reward) or (
                is_as_guessed and not is_drawn and long_files.is_by_design(table, id_, own)
            ):
                return id_, own
        return None

    def _marks_the_played(self, id_: str, reward: str) -> str | None:
        """The reward's column, if one row of each id has it; or else a yes/no column that does."""
        flags = [n for n in self.names if rank(n, CHOSEN_WORDS) is not None and n != reward]
        for name in (n for n in (self.table.find(reward), *flags) if n in self.numeric):
            values = parse_numbers(self.table, name)[0]
            is_marked = values == 1 if name in flags else ~np.isnan(values)
            if long_files.is_once_an_id(self.table, id_, is_marked):
                return name
        return None

    def _long(self, log: Roles, id_: str) -> Roles:
        table, arm = self.table, log.arm_columns[0]
        distinct = table.text(arm).n_unique()
        is_fresh = distinct > MAX_ARMS_IN_A_COLUMN or are_fresh(distinct, table.rows)
        long = Long(table, id_, arm, None, is_fresh)
        by_arm = {name for name in self.names if long.differing(name).any()}
        outcomes = {name for name in by_arm if rank(name, OUTCOME_WORDS) is not None}
        log = replace(
            log, taken=log.taken | outcomes | {id_}, has_candidates=is_fresh, by_arm=by_arm
        )
        mark = self._marks_the_played(id_, reward := str(log.keys["reward"]))
        if mark and mark != table.find(reward):
            log.keys["chosen"] = mark
            log.taken.add(mark)
        is_drawn = self.given.keys() & {"chosen", "propensity"} or table.find(
            log.keys["propensity"]
        )
        if mark and not is_drawn:
            log.keys["propensity"] = "uniform"
            log.notes["propensity"] = f"{BLIND}: no column holds the chance of the played row"
        if mark or is_drawn:
            return replace(log, keys={"id": id_} | log.keys, incomplete=False)
        keys = {"id": id_, "arm": long.arm, "reward": log.keys["reward"]}
        notes = {key: note for key, note in log.notes.items() if key in keys}
        if "id" not in self.given and (long.rows < 0).any():
            notes["id"] = f"{UNSURE}: if each row is a decision of its own, give it as env.cluster"
        return replace(log, kind="table", keys=keys, notes=notes)

    def _wide_from(self, pattern: str) -> Roles:
        shape = re.compile("(.+)".join(map(re.escape, pattern.split(PLACEHOLDER, 1))))
        arms = self.given.get("arms") or [m[1] for m in map(shape.fullmatch, self.names) if m]
        if not arms:
            raise CbwlcError(f"{self.table.source}: no column fits the pattern {pattern!r}.")
        roles = self._wide(arms=list(map(str, arms)), reward=pattern)
        assert roles
        return roles

    def _wide(self, arms: list[str] | None = None, reward: str | None = None) -> Roles | None:
        """Families of columns such as quality_a, quality_b, with one member for each arm."""
        families: dict[str, dict[str, str]] = defaultdict(dict)
        for name in self.numeric:
            for cut in re.finditer(r"[_ .:-]", name):
                families[name[: cut.end()] + PLACEHOLDER][name[cut.end() :]] = name
                families[PLACEHOLDER + name[cut.start() :]][name[: cut.start()]] = name
        stems = {
            p.replace(PLACEHOLDER, "").strip("_ .:-"): p for p, f in families.items() if len(f) > 1
        }
        if reward is None:
            if (stem := best(list(stems), REWARD_WORDS)) is None:
                return None
            reward, arms = stems[stem], self.given.get("arms") or list(families[stems[stem]])
        alike = {s: p for s, p in stems.items() if set(families[p]) >= set(map(str, arms or ()))}
        if len(alike) == 1 and best(self.names, ARM_WORDS) and "reward" not in self.given:
            return None  # a log with columns such as visits_web and visits_shop
        roles = Roles("table", {"arms": list(map(str, arms or ())), "reward": reward})
        roles.resources = {s: p for s, p in alike.items() if p != reward and s != "reward"}
        roles.taken = {name for pattern in alike.values() for name in families[pattern].values()}
        roles.incomplete = any(self.numeric[name][2] for name in roles.taken)
        return roles

    def _labels(self, label: str) -> Roles:
        incomplete = arm_cells(self.table, [label]).has_nulls()
        roles = Roles("labels", {"label": label}, {}, {label}, incomplete, arm_columns=[label])
        if rank(label, LABEL_WORDS) is None:
            roles.notes["label"] = f"{BLIND}: no column is named like a label, an arm or a reward"
        elif rank(label, "label class species digit") is None:
            roles.notes["label"] = f"{UNSURE}: if this is the outcome of a trial, give env.arm"
        return roles

    def _is_dose(self, columns: list[str]) -> bool:
        name = columns[0]
        if len(columns) > 1 or name not in self.numeric or self.levels[name] < FEWEST_DOSES:
            return False
        has_fractions = bool(np.nan_to_num(parse_numbers(self.table, name)[0] % 1).any())
        return has_fractions or rank(name, DOSE_WORDS) is not None

    def _logged(self, arm: Any, reward: Any, propensity: str | None) -> Roles:
        columns = [self.table.resolve(n, "env.arm") for n in (arm if type(arm) is list else [arm])]
        roles = Roles("logged", {"arm": arm, "reward": reward}, arm_columns=columns)
        is_dose = self.given.get("dose", self._is_dose(columns))
        if is_dose:
            roles.keys["dose"], roles.notes["dose"] = True, "A GUESS: the arm is an amount"
            cells = self.table.text(columns[0])
        else:
            cells = arm_cells(self.table, columns, map(str, self.given.get("arms") or ()))
        few = [name for name in self.names if 2 <= self.levels[name] <= MOST_ARMS_UNDER_A_LETTER]
        numbers = [name for name in self.names if name in self.numeric and name not in columns]
        numbers = [name for name in numbers if name != propensity]
        for key, name, words, rivals in (
            ("arm", arm, ARM_WORDS, few),
            ("reward", reward, REWARD_WORDS, numbers),
        ):
            if name != key and (note := doubt(str(name), words, rivals, key)):
                roles.notes[key] = note
        after = self.table.columns[self.table.columns.index(columns[0]) :]
        costs = [
            n
            for n in self.numeric
            if n in after[1:]
            and n in self.names
            and n not in (reward, *logged_time(self.table))
            and rank(n, COST_WORDS) is not None
        ]
        roles.resources = {name: name for name in costs}
        roles.taken = {*columns, str(reward), *costs, propensity or columns[0], BARRED}
        roles.taken.update(logged_time(self.table))
        roles.incomplete = cells.has_nulls() or any(self.numeric[n][2] for n in costs)
        counts = cells.drop_nulls().unique_counts().to_numpy()
        unevenness = ((counts - counts.mean()) ** 2 / counts.mean()).sum()
        is_even = (
            not (is_dose and len(counts) > MOST_ARMS_UNDER_A_LETTER)
            and unevenness < len(counts) + 4 * (2 * len(counts)) ** 0.5
        )
        roles.keys["propensity"] = propensity or ("uniform" if is_even else "estimate")
        if not propensity:
            roles.notes["propensity"] = (
                f"{BLIND}: the arms are about equally common. If not drawn at random, use estimate"
                if is_even
                else f"{BLIND}: no column holds it. If you know the chances, give {{arm: chance}}"
            )
        if offer := self.table.find("available"):
            roles.taken.add(offer)
            if self.table.column(offer).drop_nulls().len():
                roles.keys["available"] = offer
        roles.keys["learn_from"] = "all"
        roles.notes["learn_from"] = (
            "train on every row that has gone by, not only the replayed ones"
        )
        return roles
