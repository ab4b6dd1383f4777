"""What the envs on users' files share: column roles, contexts, and the order of the rows."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cbwlc_torch.core.limits import GroupLimit, Limit, parse_limits
from cbwlc_torch.core.names import arm_name
from cbwlc_torch.core.problem import Outcome, Problem, with_tails
from cbwlc_torch.envs.amounts import Amount, Amounts, as_list, required
from cbwlc_torch.envs.base import Env, Limits, Rounds
from cbwlc_torch.envs.candidates import (
    LEAKING_CANDIDATES,
    giving_away,
    goes_by_position,
    is_candidates_own,
    offered_in_long,
    outcome_columns,
)
from cbwlc_torch.envs.design import Design
from cbwlc_torch.envs.groups import candidates_column, read_groups
from cbwlc_torch.errors import CbwlcError, number, one_of, quoted, warn, whole
from cbwlc_torch.oracles.candidates import candidates_in
from cbwlc_torch.tables.arm_columns import CHOICE_ID, Availability, typed_arms
from cbwlc_torch.tables.candidates import ID, PREFIX
from cbwlc_torch.tables.encoders.columns import given_encoders, with_vectors
from cbwlc_torch.tables.encoding.arm_features import arm_features
from cbwlc_torch.tables.encoding.candidates import WithCandidates, fit_candidates
from cbwlc_torch.tables.encoding.encoder import Contexts, Encoder
from cbwlc_torch.tables.encoding.growing import GrowingEncoder
from cbwlc_torch.tables.encoding.inference import infer_type
from cbwlc_torch.tables.guessing import leaks, lookalikes
from cbwlc_torch.tables.long import Long
from cbwlc_torch.tables.reading.reader import read_table

MARKED_RUN = 16


def known_outcomes(problem: Problem, use: Mapping[str, Tensor]) -> Tensor | None:
    """[n, K, M] from some resources' use [n, K], with NaN for the other outcomes."""
    if not use:
        return None
    blank = torch.full_like(next(iter(use.values())), torch.nan)
    tails = [(r.name, *r.tail) for r in problem.resources if r.tail and r.tail[0] in use]
    use = {**use, **{name: (use[source] > above).to(blank) for name, source, above in tails}}
    return torch.stack([blank, *(use.get(r.name, blank) for r in problem.resources)], 2)


def shown_in(contexts: Contexts, encoder: Any, long: Long | None, arms: Sequence[str]) -> Contexts:
    """The `contexts` with their candidates, for an `encoder` that was fitted on candidates."""
    if long is not None:
        return WithCandidates.of(contexts, encoder.candidate, long, len(arms))
    if encoder.by_position:
        raise CbwlcError(
            "This model scores candidates. Give each row's in the form of the run's own data."
        )
    warn(
        f"These rows lack each arm's {quoted(n for n in encoder.candidate.names if n != ID)}, "
        "which the model goes by. Give a row for each id and arm, as in the run's own data."
    )
    return WithCandidates.by_name(contexts, encoder.candidate, arms)


@dataclass(eq=False, kw_only=True)
class FileEnv(Env):
    """The keys that every file env takes; docs/tasks.md describes them."""

    path: Any = None  # or, from Python, a frame or arrays
    context: Sequence[str] | str | None = None
    resources: Mapping[str, Any] | None = None
    known: Sequence[str] | str | None = None
    arms: Sequence[Any] | None = None
    null_arm: Any = None
    available: str | None = None
    arm_features: Any = None
    shuffle: bool = True
    missing_outcomes: str = "refuse"
    recode: Mapping[str, Any] | None = None
    types: Mapping[str, str] | None = None
    encoders: Mapping[str, Any] | None = None
    ranges: Mapping[str, Sequence[float]] | None = None
    format: Mapping[str, Any] | None = None
    limits: Limits | None = None
    horizon: int | None = None
    seed: int = 0
    encoder: Encoder | GrowingEncoder | None = (
        None  # a trained model's, in place of one fitted here
    )
    percentiles: Sequence[Limit] = ()  # a trained model's limits, to measure where the file can

    def __post_init__(self) -> None:
        super().__init__(self.seed)
        one_of("env.missing_outcomes", self.missing_outcomes, ("refuse", "drop", "zero"))
        if not isinstance(self.shuffle, bool):
            raise CbwlcError(f"env.shuffle must be true or false, not {self.shuffle!r}.")
        for key in ("resources", "recode", "types", "ranges"):
            if not isinstance(getattr(self, key), Mapping | None):
                raise CbwlcError(f"env.{key} must be a mapping, as in {{name: ...}}.")
        self.declared_limits = parse_limits(self.limits)
        self.table = read_table(required("path", self.path), self.format)
        self.table.recode(self.recode or {})
        self.frozen = {
            self.table.resolve(name, "env.encoders"): own
            for name, own in given_encoders(self.encoders, "env.encoders").items()
        }
        if both := [n for n in map(self.table.find, self.types or ()) if n in self.frozen]:
            raise CbwlcError(f"{quoted(both)} has an encoder, so take it out of env.types.")
        self.used_columns: set[str] = set()
        self.long: Long | None = None
        self.known_use: dict[str, Tensor] = {}  # by resource, [N, K]
        self.usable = np.ones(self.table.rows, bool)
        self.offered = Availability(self.table, self.available) if self.available else None
        self.mask: Tensor | None = None  # [N, K]
        self.design = Design()
        self.arm_columns: list[str] = []
        self.read_outcomes()

    @abstractmethod
    def read_outcomes(self) -> None:
        """Read the arms and outcomes, and end by calling `assemble`."""

    def names_arms(self) -> bool:
        """Whether some key speaks of single arms, so that each must keep its name."""
        has_prices = any(isinstance(spec, Mapping) for spec in (self.resources or {}).values())
        return has_prices or self.arms is not None or self.arm_features is not None

    def open_long(self, id: Any, arm: Any, reward: Any, by_position: bool = False) -> Long:
        """Take the table as one with a row for each `id` and `arm`."""
        table = self.table
        if by_position and self.names_arms():
            raise CbwlcError(
                "Candidates have no fixed names, so no key can list arms. For a known cost, give "
                "a column of the candidates, and name that resource in env.known."
            )
        if self.encoder is not None:
            by_position = by_position or getattr(self.encoder, "by_position", False)
        elif not (by_position or self.names_arms()):
            taken = {*outcome_columns(table, reward, self.resources), *self.used_columns}
            taken.update(self.offered.columns if self.offered else ())
            listed = table.named_columns if self.context is None else as_list(self.context)
            free = [name for name in map(table.find, listed) if name and name not in taken]
            by_position = goes_by_position(table, id, arm, free)
        self.long = Long(table, id, arm, self.listed_arms(), by_position)
        self.usable = np.ones(len(self.long.first), bool)
        self.used_columns |= {self.long.id, self.long.arm}
        self.arm_columns = [self.long.arm]
        return self.long

    def claim(self, name: object, key: str) -> str:
        """The column of this name, which is then no longer a default context."""
        self.used_columns.add(column := self.table.resolve(name, key))
        return column

    def listed_arms(self) -> list[str] | None:
        return None if self.arms is None else [arm_name(arm) for arm in as_list(self.arms)]

    def read_availability(self, arms: Sequence[str], null_arm: str | None) -> None:
        if self.long:
            self.mask = offered_in_long(
                self.long, arms, self.offered.spec if self.offered else None
            )
            self.used_columns.update(self.offered.columns if self.offered else ())
        elif self.offered:
            self.mask = torch.from_numpy(self.offered.mask(arms, null_arm))
            self.used_columns.update(self.offered.columns)

    def note_missing(self, column: str, missing: np.ndarray, is_arm: bool = False) -> None:
        if self.missing_outcomes == "zero" and not is_arm:
            return
        # A Bandit's log keeps the decisions that nobody judged.
        is_unjudged = column == "reward" and CHOICE_ID in self.table.columns
        if self.missing_outcomes != "drop" and not is_unjudged:
            advice = "is a missing outcome. Fill it in, or set env.missing_outcomes to drop"
            advice += ". If it is an arm, list it in env.arms." if is_arm else " or to zero."
            (self.long.table if self.long else self.table).refuse(column, missing, advice)
        self.usable[self.long.owner[missing] if self.long else missing] = False

    def open_amounts(self, arms: Sequence[str], null_arm: str | None) -> None:
        self.amounts = Amounts(self.long or self.table, arms, null_arm, self.resources, self.known)

    def every_arm(self, amount: Amount) -> Tensor:
        offered = None if self.mask is None else self.mask.numpy()
        return torch.from_numpy(self.amounts.every_arm(amount, offered, self.note_missing))

    def outcome(self, name: str, values: Tensor, amount: Amount) -> Outcome:
        """An outcome from columns, with their range widened to any that the user declared."""
        low, high = (end.item() for end in values.aminmax())
        for end in as_list((self.ranges or {}).get(name, [])):
            end = number(f"env.ranges.{name}", end)
            low, high = min(low, end), max(high, end)
        if amount.is_known and name != "reward":
            self.known_use[name] = values
            return Outcome(name, low, high, known=True)
        return Outcome(name, low, high, known_terms=tuple(amount.known_terms.items()))

    def tails(self, outcomes: Sequence[Outcome]) -> list[tuple[Outcome, int, float]]:
        """What percentile limits bound, each with its source's place and its threshold."""
        names = [outcome.name for outcome in outcomes]
        limits = [*self.declared_limits, *(c for c in self.percentiles if c.source in names)]
        added = with_tails(outcomes, limits)[len(outcomes) :]
        return [(o, names.index(o.tail[0]), o.tail[1]) for o in added if o.tail]

    def assemble(
        self,
        arms: Sequence[str],
        outcomes: Sequence[Outcome],
        arm_column: str | None = None,
        **more: Any,
    ) -> None:
        """Encode the contexts, fix the order of the rows, and state the problem."""
        table = self.table
        rows = torch.from_numpy(np.flatnonzero(self.usable))
        if not len(rows):
            raise CbwlcError(f"{table.source}: every row has a missing outcome.")
        self.length = (
            len(rows) if self.horizon is None else whole("horizon", self.horizon, 1, 2**31)
        )
        passes = -(-self.length // len(rows))
        if passes > 1:
            warn(
                f"horizon={self.length:,} is more than the {len(rows):,} rows, so rows repeat. A "
                "model may then recall them, and do better than it would on new ones."
            )
        self.usable_rows = rows
        orders = [
            rows[torch.randperm(len(rows), generator=self.generator)] if self.shuffle else rows
            for _ in range(passes)
        ]
        self.order = torch.cat(orders)[: self.length]

        described = self.arm_features
        described = table.arm_table if described is None and not self.long else described
        null_arm = more.get("null_arm")
        features = (
            None if described is None else arm_features(described, arms, arm_column, null_arm)
        )
        self.used_columns |= self.amounts.read
        names, of_candidates = self._context_columns()
        stated = {
            "arms": tuple(arms),
            "reward": outcomes[0],
            "resources": tuple(outcomes[1:]),
            "limits": self.declared_limits,
            "arm_features": features,
            **self.extent(),
            **more,
        }
        grouped = Problem(**stated).group_limits  # a mistake in limits shows before the slow step
        self._read_groups(grouped, len(arms), of_candidates)
        self._check_encoded(names)
        encoded = with_vectors(table, self.frozen)
        if self.encoder is None:
            self.encoder, self.contexts = Encoder.fit(encoded, names, self.types)
            if empty := [
                c.name for c in self.encoder.columns if c.name in self.frozen and not c.width
            ]:
                raise CbwlcError(f"env.encoders: {quoted(empty)} has no values to encode.")
            self.encoder = self._with_candidates(self.encoder, of_candidates)
            lookalikes.warn_of_twins(f"{table.source}: the list of arms", () if self.arms else arms)
            lookalikes.warn_of_guessed(table, names, self.types)
        else:
            self.contexts = self.encoder.encode(encoded)
        if isinstance(self.encoder, Encoder):
            stated["inputs"] = self.encoder.inputs
        if candidate := getattr(self.encoder, "candidate", None):
            stated["candidate_features"] = candidate.width
            self.contexts = shown_in(self.contexts, self.encoder, self.long, arms)
        self.problem = Problem(features=self.encoder.width, **stated)

    def _read_groups(
        self, limits: Sequence[GroupLimit], arms: int, features: Sequence[str]
    ) -> None:
        own = {limit: candidates_column(self.long, limit) for limit in limits}
        self._check_known_beforehand(
            [self.table.find(c.per) or "" for c in own if not own[c]], "per"
        )
        for limit in filter(own.get, limits):
            if not (features or self.by_position) or self.arm_features is not None:
                raise CbwlcError(
                    f"'{limit}' needs candidates with features. List {own[limit]!r} in "
                    f"env.context, "
                    "and give no env.arm_features."
                )
        self.groups, self.group_names = read_groups(self.table, limits, self.long, arms)
        for position, limit in enumerate(limits):
            assert self.groups is not None
            counts = self.groups[:, position].flatten().bincount(minlength=len(limit.named))
            if absent := [name for (name, _), n in zip(limit.named, counts, strict=False) if not n]:
                warn(f"'{limit}' names {quoted(absent)}, which no row has. Names must be exact.")

    def groups_under(self, limits: Sequence[GroupLimit]) -> tuple[Tensor | None, list[list[str]]]:
        """As `read_groups` gives them, for other limits than its own."""
        return read_groups(self.table, limits, self.long, len(self.problem.arms))

    def _check_encoded(self, context: Sequence[str]) -> None:
        if self.encoder is None and (unused := [n for n in self.frozen if n not in context]):
            raise CbwlcError(
                f"env.encoders: {quoted(unused)} is not in a round's context. List it in "
                "env.context. A candidate's own columns take no encoder."
            )

    def _with_candidates(self, encoder: Encoder, names: Sequence[str]) -> Encoder:
        long = self.long
        if long is None or not (names or long.by_position):
            return encoder
        if self.arm_features is not None:
            warn(
                f"{quoted(names)} differ between an id's arms, and go unused beside "
                "env.arm_features. To use both, join those features into the long table."
            )
            return encoder
        return Encoder(encoder.columns, fit_candidates(long, names, self.types), long.by_position)

    def extent(self) -> dict[str, int]:
        return {"horizon": self.length}

    def never_by_default(self) -> list[str]:
        """Columns that are context only if `context` lists them."""
        return []

    def _context_columns(self) -> tuple[list[str], list[str]]:
        """Those of a round, and those of each of its candidates."""
        table, long, taken = self.table, self.long, {*self.used_columns, *self.never_by_default()}
        names = [name for name in table.named_columns if name not in taken]
        if self.context is not None:
            listed = [table.resolve(name, "env.context") for name in as_list(self.context)]
            is_silent = long and not any(name.startswith(PREFIX) for name in listed)
            unlisted = [name for name in names if is_silent and name.startswith(PREFIX)]
            names = list(dict.fromkeys(listed + unlisted))
            self._refuse_outcomes(names, "env.context")
        elif not self.encoder:
            names = list(filter(self._can_be_encoded, names))
        own = [name for name in names if long and is_candidates_own(long, name)]
        return self.screened([n for n in names if n not in own]), self.candidates_columns(own)

    def screened(self, names: list[str]) -> list[str]:
        """Of the columns that are offered as a round's context, the ones that a model may see."""
        return names

    def arm_values(self) -> list[Any] | None:
        """The arms as the data has them, if those are numbers or truth values and not text."""
        if len(self.arm_columns) != 1 or self.by_position:
            return None
        table = self.long.table if self.long else self.table
        return typed_arms(self.problem.arms, table.column(self.arm_columns[0], 1), table.is_text)

    def candidates_columns(self, names: list[str]) -> list[str]:
        """Of those that differ between a round's candidates, the ones that a model may see."""
        return names

    def _can_be_encoded(self, name: str) -> bool:
        if (
            self.table.frame.collect_schema()[name].is_nested()
            or self.table.stored(name, 1).dtype == pl.Binary
        ):
            try:
                infer_type(self.table, name)
            except CbwlcError as error:
                warn(f"{str(error).partition(' Convert')[0]} It is left out.")
                return False
        return True

    def _refuse_outcomes(self, names: Sequence[str], key: str) -> None:
        if leaked := [name for name in names if name in self.used_columns - self.may_be_context()]:
            raise CbwlcError(
                f"{key}: {quoted(leaked)} holds the arm or an outcome, which is not known "
                "before a choice. Take it out."
            )

    def _check_known_beforehand(self, names: Sequence[str], key: str) -> None:
        self._refuse_outcomes(names, key)
        for name in filter(None, names) if self.long else ():
            assert self.long
            problem = f"differs within one id, so it cannot serve for {key}."
            problem += f" For each candidate's group, write {PREFIX}{name}." * (key == "per")
            self.long.table.refuse(name, self.long.differing(name), problem)

    def may_be_context(self) -> set[str]:
        """Columns that have another role, and yet are known before a choice."""
        offers, ids = (
            self.offered.columns if self.offered else (),
            [self.long.id] if self.long else [],
        )
        return {*offers, *ids, *self.amounts.read_beforehand}

    def known_for(self, rows: Tensor) -> Tensor | None:
        return known_outcomes(self.problem, {n: use[rows] for n, use in self.known_use.items()})

    def groups_for(self, rows: Tensor) -> Tensor | None:
        return None if self.groups is None else self.groups[rows]

    def rounds_at(self, count: int, wanted: int) -> Rounds:
        rows = self.order[self.position : self.position + count]
        available = None if self.mask is None else self.mask[rows]
        facts = self.known_for(rows), self.groups_for(rows)
        shown, problem = self.contexts[rows], self.problem
        if not problem.candidate_features:
            return Rounds(shown, available, rows, wanted, *facts)
        candidates = candidates_in(shown, problem)
        return Rounds(shown[:, : problem.features], available, rows, wanted, *facts, candidates)

    @property
    def by_position(self) -> bool:
        """Whether the arms are only places, which each round fills with its own candidates."""
        return bool(self.long and self.long.by_position)

    def arm_ids(self, rows: np.ndarray, arm: np.ndarray) -> Sequence[str] | None:
        if self.long is None or not self.by_position:
            return None
        return self.long.names_of(rows, arm, self.problem.null_arm).to_list()

    def seen_rewards(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """An arm for each of these rows, and its reward."""
        raise NotImplementedError

    def secrets(self, rows: Tensor) -> list[leaks.Secret]:
        """What no context column may give away, in these rows."""
        return []

    def warn_of_leaks(self) -> None:
        """For a table with every arm's outcome. A log acts on its leaks, in `screened`."""
        rows = self.usable_rows[:: max(1, len(self.usable_rows) // leaks.SAMPLE_ROWS)]
        table, secrets = self.table.take(rows.numpy()), self.secrets(rows)
        if self.long and (candidate := getattr(self.encoder, "candidate", None)):
            arm, reward = (part.numpy() for part in self.seen_rewards(rows))
            seen = self.long.rows[rows.numpy(), arm]
            for name in giving_away(self.long, candidate.names, seen, reward):
                warn(LEAKING_CANDIDATES.format(name))
        for column in getattr(self.encoder, "columns", ()):
            name = table.resolve(column.name, "env.context")
            if column.type not in ("number", "category") or name in self.may_be_context():
                continue
            if secret := leaks.given_away(column.read(table, name), secrets):
                warn(
                    f"The context column {name!r} gives away the {secret}. Unless it is known "
                    "before the choice, take it out of env.context, or the results will mislead."
                )

    def offered_to_a_policy(self) -> Tensor | None:
        return self.mask

    def marked(self, rows: Tensor) -> list[Tensor]:
        """One or two numbers [n] by which, beside its context, a row is known again."""
        return [torch.zeros(len(rows))]

    def hashes(self, rows: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Of each of these rows' context, and of the whole row."""
        width = self.contexts.width
        mixers = 2 * np.random.RandomState(0).randint(2**62, size=width + 2, dtype=np.int64) + 1
        parts = []
        for some, context in self.contexts.chunks(rows, len(self.problem.arms)):
            cells = torch.cat([context, torch.stack([t.float() for t in self.marked(some)], 1)], 1)
            terms = cells.numpy().view(np.int32) * mixers[: cells.shape[1]]
            parts.append(np.stack([terms[:, :width].sum(1), terms.sum(1)]))
        contexts, whole = np.concatenate(parts, 1)
        return contexts, whole

    def row_marks(self) -> Tensor:
        """A hash of each run of a few rows, by which a later evaluation knows these rows again in
        any file. Single rows would match by chance."""
        single = self.hashes(self.usable_rows)[1]
        runs = np.zeros(max(0, len(single) - MARKED_RUN + 1), np.int64)
        for shift in range(MARKED_RUN):
            runs = runs * 1_000_003 + single[shift : shift + len(runs)]
        return torch.from_numpy(runs)

    def facts(self) -> dict[str, Any]:
        assert self.encoder is not None
        return {
            "rows": self.table.rows,
            "rows_dropped": self.table.rows - len(self.usable_rows),
            "context": self.encoder.names,
        } | (
            {"candidate_columns": candidate.names, "by_position": self.by_position}
            if (candidate := getattr(self.encoder, "candidate", None))
            else {}
        )
