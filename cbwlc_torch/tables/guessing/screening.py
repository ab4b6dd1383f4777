"""What a log's own columns show, before any model is fitted: which may be context, which rows
belong together, and when each row happened. `cbwlc init` and the log's env both go by it."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.tables.arm_columns import CHOICE_ID
from cbwlc_torch.tables.encoding.columns import Category
from cbwlc_torch.tables.encoding.inference import infer_type
from cbwlc_torch.tables.encoding.tensors import EVERY_TYPE
from cbwlc_torch.tables.guessing import clusters, leaks
from cbwlc_torch.tables.guessing.clusters import CLUSTER_WORDS, FEWEST_CLUSTERS, Clusters
from cbwlc_torch.tables.guessing.ids import THINGS, is_catalogue, is_id
from cbwlc_torch.tables.guessing.roles import OUTCOME_WORDS, rank, words_of
from cbwlc_torch.tables.table import Table

PAST_WORDS = (
    r"last prev\w* prior past before pre base\w* lag\w* hist\w* first since birth\w* born dob "
    r"sign\w* join\w* regist\w* hire\w* expir\w* lifetime avg mean expected predicted ly py "
    r"(19|20)\d\d"
)
TIME_WORDS = r"sent timestamp time date\w* day ts dt when at"
FEWEST_TIMES = 3
LEAST_STAMP = 10**7  # a number that is a time: 20250131, or seconds since 1970
AN_ID = "looks like an id"
GROUPS_ROWS = "names the rows that were randomised together"
IS_THE_TIME = "is taken as each row's time; list it in the context for weekdays or hours"
FORETELLS_ARM = "foretells the arm, which was drawn at random"
ONE_SIDED = "never varies under one of the arms, and stands after the arm"
APPENDED = "goes with the arm, and stands after the reward"
GIVES_AWAY = "gives away the outcome"
NAMED_LIKE_OUTCOME = "is named like an outcome, and stands after the arm"


@dataclass(frozen=True)
class Log:
    """A table's rows as decisions. `arm` is -1 in the rows that are not used."""

    table: Table
    arm: np.ndarray
    reward: np.ndarray
    arm_column: str | None
    outcome_columns: Sequence[str]
    chance: np.ndarray | None  # of the logged arm; None if it is to be estimated
    offered: np.ndarray | None = None  # [N, K]
    weight: np.ndarray | None = None
    types: Mapping[str, str] = field(default_factory=dict)

    def stands_later(self, name: str) -> bool:
        columns = self.table.columns
        return self.arm_column in columns[: columns.index(name)]

    def kind(self, name: str) -> str | None:
        """None for a column that cannot be read, which is refused only if it is wanted."""
        with contextlib.suppress(CbwlcError):
            return self.types.get(name) or infer_type(self.table, name)
        return None


@dataclass
class Screening:
    """`doubts` are what no choice of columns could mend."""

    left_out: dict[str, str] = field(default_factory=dict)  # with the reasons
    clusters: Clusters | None = None
    time: str | None = None
    doubts: list[str] = field(default_factory=list)
    may_have_steered: list[str] = field(default_factory=list)  # the choice, among those left out


def is_of_the_past(name: str) -> bool:
    return rank(name, PAST_WORDS) is not None


def _is_named_like_outcome(log: Log, name: str) -> bool:
    words = words_of(name)
    is_sibling = any(words[0] == words_of(other)[0] for other in log.outcome_columns[:1])
    is_like = rank(name, OUTCOME_WORDS) is not None if len(words) == 1 else is_sibling
    return is_like and log.stands_later(name) and not is_of_the_past(name)


def _values(log: Log, sample: Table, name: str) -> Any:
    """Numbers or categories; of a text, only whether there is one. None if there are neither."""
    with contextlib.suppress(CbwlcError):
        if (kind := log.kind(name)) in ("number", "date", "category"):
            return EVERY_TYPE[str(kind)].read(sample, name)
        if kind == "text":
            return (Category.read(sample, name).str.strip_chars() == "").to_numpy() * 1.0
    return None


def _later_columns(
    log: Log, names: Sequence[str], cluster: np.ndarray | None, found: Screening, are_listed: bool
) -> dict[str, str]:
    """Those of `names` that came after the choice, with the reasons."""
    rows = np.flatnonzero(log.arm >= 0)
    rows = rows[:: max(1, len(rows) // leaks.SAMPLE_ROWS)]
    sample = log.table if len(rows) == log.table.rows else log.table.take(rows)
    arm, reward, later = log.arm[rows], log.reward[rows], {}
    # The fit checks the balance of the columns that the user lists.
    trial = None
    if log.chance is not None and not are_listed:
        offered, weight, cluster = (
            None if own is None else own[rows] for own in (log.offered, log.weight, cluster)
        )
        weight = np.ones(len(rows)) if weight is None else weight
        trial = leaks.Trial(arm, log.chance[rows], offered, weight, cluster)
    # Without a random draw, only the order of the columns tells a cause of the arm from an effect.
    by_shares = leaks.Trial(arm, np.bincount(arm)[arm] / len(arm), None, np.ones(len(arm)), None)
    columns, appended = log.table.columns, set()
    if log.chance is None and not are_listed and not all(map(log.stands_later, names)):
        last = max(map(columns.index, log.outcome_columns), default=len(columns))
        appended = {n for n in columns[last:] if log.stands_later(n) and not is_of_the_past(n)}
    for name in names:
        if (values := _values(log, sample, name)) is None:
            continue
        stands_later = log.stands_later(name)
        if leaks.gives_away_outcome(values, reward, arm, stands_later):
            later[name] = GIVES_AWAY
        elif trial and trial.is_foretold_by(values, len(names)):
            later[name] = FORETELLS_ARM
            is_a_time = log.kind(name) == "date" and not np.isnan(values).any()
            if is_a_time or not (stands_later or leaks.is_one_sided(values, arm)):
                found.may_have_steered.append(name)
        elif log.chance is None and stands_later and leaks.is_one_sided(values, arm):
            later[name] = ONE_SIDED
        elif name in appended and by_shares.is_foretold_by(values, len(names)):
            later[name] = APPENDED
        elif not are_listed and _is_named_like_outcome(log, name):
            later[name] = NAMED_LIKE_OUTCOME
        # Without a random draw, leaving out what decided the arm would bias every figure.
        if log.chance is None and later.get(name) in (ONE_SIDED, APPENDED, NAMED_LIKE_OUTCOME):
            found.may_have_steered.append(name)
    return later


def _names_things(log: Log, name: str) -> bool:
    """Whether new rows will have this column's values again, as they will have its regions."""
    kind = log.kind(name) or ""
    is_few = kind == "category" and log.table.column(name).n_unique() <= Category.OWN_PLACES
    return is_few or (rank(name, THINGS) is not None and is_catalogue(log.table, name, kind))


def _time_among(log: Log, names: Sequence[str]) -> str | None:
    """The column of dates that most likely says when each row happened."""
    found = []
    for place, name in enumerate(names):
        kind, words = log.kind(name), rank(name, TIME_WORDS)
        if (kind == "date" or (kind == "number" and words is not None)) and not is_of_the_past(
            name
        ):
            seconds = _values(log, log.table, name)
            is_full = seconds is not None and np.isnan(seconds).mean() < 0.1
            is_time = is_full and (kind == "date" or np.nanmin(seconds) > LEAST_STAMP)
            if is_time and len(np.unique(seconds)) >= FEWEST_TIMES:
                found.append(((np.diff(seconds) < 0).any(), words is None, words, place, name))
    return min(found)[-1] if found else None


def screen(
    log: Log,
    free: Sequence[str],
    listed: Sequence[str] | None,
    cluster: np.ndarray | bool = True,
    wants_time: bool = True,
) -> Screening:
    """`free` are the columns without a role, and `listed` the context if the user gave one.

    `cluster` is each row's; or else whether clusters are to be sought.
    """
    table, found = log.table, Screening()
    # An id that the user lists is wanted as it is: the same people will come again.
    ids = [n for n in free if n not in (listed or ()) and is_id(table, n, log.kind(n) or "")]
    reasons = dict.fromkeys(ids, AN_ID)
    if cluster is True:
        unit = clusters.randomised_by(table, free, log.arm, log.chance is not None)
        context = [name for name in (free if listed is None else listed) if name not in ids]
        found.clusters = clusters.joined(
            [
                unit,
                *(clusters.recurring(table, name) for name in ids),
                *clusters.repeated(table, context, [n for n in context if _names_things(log, n)]),
                clusters.duplicated(table, context, log.arm, log.reward),
            ]
        )
        # A trait that tells the units apart, such as a household's income, is still a trait.
        if unit and (log.kind(unit.name) != "number" or rank(unit.name, CLUSTER_WORDS) is not None):
            reasons[unit.name] = GROUPS_ROWS
        if unit and unit.count < FEWEST_CLUSTERS:
            found.doubts.append(
                f"Each of the {unit.count} values of {unit.name!r} has one arm. If those were "
                "randomised whole, they are too few to prove anything. If the rows were drawn one "
                "by one, set env.cluster to false."
            )
        cluster = found.clusters.cluster if found.clusters else False
    names = [name for name in free if name not in reasons] if listed is None else listed
    own = cluster if isinstance(cluster, np.ndarray) else None
    if CHOICE_ID in table.columns:  # a Bandit writes first what it knew before the choice
        names = [
            name for name in names if name not in table.columns[: table.columns.index(CHOICE_ID)]
        ]
    later = _later_columns(log, names, own, found, listed is not None)
    if wants_time:
        found.time = _time_among(log, [name for name in free if name not in later])
    if listed is not None:
        found.doubts += [
            f"The context column {name!r} {reason}. Unless it is known before the choice, take it "
            "out of env.context."
            for name, reason in later.items()
        ]
        return found
    reasons |= later | ({found.time: IS_THE_TIME} if found.time else {})
    found.left_out = {name: reasons[name] for name in free if name in reasons}
    remedy = (
        "list it in env.context"
        if log.chance is None
        else "give the true env.propensity, or set it to estimate"
    )
    found.doubts += [
        f"The column {name!r} is left out, since it {later[name]}. If it helped to decide the arm, "
        f"{remedy}. If it came after the choice, list the other columns in env.context."
        for name in found.may_have_steered
    ]
    return found
