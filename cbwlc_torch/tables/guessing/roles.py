"""A guess at what kind of table this is, and at each column's role in it."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.tables.arms import MAX_ARMS_IN_A_COLUMN, PLACEHOLDER, arm_cells
from cbwlc_torch.tables.numbers import parse_numbers
from cbwlc_torch.tables.table import Table

# Likeliest first.
ARM_WORDS = (
    r"arm action treatment variant offer segment intervention condition campaign item ad creative "
    r"model bid choice group rx\w*"
)
REWARD_WORDS = (
    r"reward outcome quality click\w* visit\w* conver\w+ bought purchase\w* solved success\w* "
    r"respon\w+ collected \w?recover\w* surviv\w+ opened won profit revenue score y"
)
COST_WORDS = "cost\\w* paid usd eur dollars seconds latency cash"
OUTCOME_WORDS = f"{REWARD_WORDS.replace(' score y', '')} {COST_WORDS} spend sales died"
PROPENSITY_WORDS = "propensity pscore prob\\w* chance p"
LABEL_WORDS = "label class target species digit category y"


def rank(name: str, words: str) -> float | None:
    """How well `name` fits the list: lower is better, and a whole name beats a part of one."""
    parts = re.split(r"[\W_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())
    options = words.split()
    for index, word in enumerate(options):
        if any(re.fullmatch(word, part) for part in parts):
            return index + len(options) * (
                len([p for p in parts if p not in ("", "id", "score")]) > 1
            )
    return None


def best(names: list[str], words: str) -> str | None:
    ranked = [
        (found, index)
        for index, name in enumerate(names)
        if (found := rank(name, words)) is not None
    ]
    return names[min(ranked)[1]] if ranked else None


@dataclass
class Roles:
    kind: str
    keys: dict[str, object] = field(default_factory=dict)  # of the env
    resources: dict[str, str] = field(default_factory=dict)
    taken: set[str] = field(default_factory=set)  # columns that have a role
    incomplete: bool = False  # whether some outcome is missing
    notes: dict[str, str] = field(default_factory=dict)  # by key


class Guesser:
    def __init__(self, table: Table) -> None:
        self.table, self.names = table, table.named_columns
        self.levels: dict[str, int] = {}
        self.numeric: dict[str, tuple[float, float, bool]] = {}  # lowest, highest, any missing
        for name in self.names:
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

    def guess(self) -> Roles:
        table = self.table
        most = min(MAX_ARMS_IN_A_COLUMN, max(3, table.rows // 2))
        few = [name for name in self.names if 2 <= self.levels[name] <= most]
        if table.format.kind in ("vw", "dsjson"):
            return self._logged("arm", "reward", "propensity")
        in_unit = [n for n, (low, high, _) in self.numeric.items() if low >= 0 and 0 < high <= 1]
        propensity = best(
            [n for n in in_unit if self.levels[n] != 2 or self.numeric[n][0] > 0], PROPENSITY_WORDS
        )
        arm = best([name for name in few if name != propensity], ARM_WORDS)
        if not (arm and propensity) and (wide := self._wide()):
            return wide
        outcomes = [name for name in self.numeric if name not in (arm, propensity)]
        reward, label = best(outcomes, REWARD_WORDS), best(few, LABEL_WORDS)
        if label and not propensity and not (arm and reward):
            return self._labels(label)
        reward = reward or next((n for n in reversed(outcomes) if self.levels[n] == 2), None)
        texts = [name for name in few if name not in self.numeric and self.levels[name] <= 100]
        if (
            not arm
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
        return self._logged(arm, reward, propensity)

    def _wide(self) -> Roles | None:
        """Families of columns such as quality_a, quality_b, with one member for each arm."""
        families: dict[str, dict[str, str]] = defaultdict(dict)
        for name in self.numeric:
            for cut in re.finditer(r"[_ .:-]", name):
                families[name[: cut.end()] + PLACEHOLDER][name[cut.end() :]] = name
                families[PLACEHOLDER + name[cut.start() :]][name[: cut.start()]] = name
        stems = {
            p.replace(PLACEHOLDER, "").strip("_ .:-"): p for p, f in families.items() if len(f) > 1
        }
        stem = best(list(stems), REWARD_WORDS)
        if stem is None:
            return None
        arms = list(families[stems[stem]])
        alike = {s: p for s, p in stems.items() if set(families[p]) == set(arms)}
        if len(alike) == 1 and best(self.names, ARM_WORDS):
            return None  # a log with columns such as visits_web and visits_shop
        roles = Roles("table", {"arms": arms, "reward": stems[stem]})
        roles.resources = {s: p for s, p in alike.items() if s != stem and s != "reward"}
        roles.taken = {name for pattern in alike.values() for name in families[pattern].values()}
        roles.incomplete = any(self.numeric[name][2] for name in roles.taken)
        return roles

    def _labels(self, label: str) -> Roles:
        incomplete = arm_cells(self.table, [label]).has_nulls()
        return Roles("labels", {"label": label}, taken={label}, incomplete=incomplete)

    def _logged(self, arm: str, reward: str, propensity: str | None) -> Roles:
        roles, cells = Roles("logged", {"arm": arm, "reward": reward}), arm_cells(self.table, [arm])
        for key, name, words in (("arm", arm, ARM_WORDS), ("reward", reward, REWARD_WORDS)):
            if rank(name, words) is None:
                roles.notes[key] = f"A BLIND GUESS: no column is named like the {key}. Set it"
        after = self.names[self.names.index(arm) :]
        costs = [
            n
            for n in self.numeric
            if n in after[1:] and n != reward and rank(n, COST_WORDS) is not None
        ]
        roles.resources = {name: name for name in costs}
        roles.taken = {arm, reward, *costs, propensity or arm}
        roles.incomplete = cells.has_nulls() or any(
            self.numeric.get(n, (0, 0, True))[2] for n in (reward, *costs)
        )
        counts = cells.drop_nulls().unique_counts().to_numpy()
        unevenness = ((counts - counts.mean()) ** 2 / counts.mean()).sum()
        is_even = unevenness < len(counts) + 4 * (2 * len(counts)) ** 0.5
        roles.keys["propensity"] = propensity or ("uniform" if is_even else "estimate")
        if not propensity:
            roles.notes["propensity"] = (
                "the arms are about equally common; if they were not drawn at random, use estimate"
                if is_even
                else "no column holds it; if you know the chances, give them as {arm: chance}"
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
