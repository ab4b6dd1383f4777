"""What the envs on users' files share: column roles, contexts, and the order of the rows."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from cbwlc_torch.core.limits import Limit, parse_limits
from cbwlc_torch.core.names import arm_name
from cbwlc_torch.core.problem import Outcome, Problem, with_tails
from cbwlc_torch.envs.amounts import Amount, Amounts, as_list, required
from cbwlc_torch.envs.base import Env, Limits, Rounds
from cbwlc_torch.envs.design import Design
from cbwlc_torch.envs.groups import read_groups
from cbwlc_torch.errors import CbwlcError, number, one_of, quoted, warn, whole
from cbwlc_torch.tables.arm_columns import Availability
from cbwlc_torch.tables.encoding.arm_features import arm_features
from cbwlc_torch.tables.encoding.encoder import Encoder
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
        one_of("env.missing_outcomes", self.missing_outcomes, ("refuse", "drop"))
        if not isinstance(self.shuffle, bool):
            raise CbwlcError(f"env.shuffle must be true or false, not {self.shuffle!r}.")
        for key in ("resources", "recode", "types", "ranges"):
            if not isinstance(getattr(self, key), Mapping | None):
                raise CbwlcError(f"env.{key} must be a mapping, as in {{name: ...}}.")
        self.declared_limits = parse_limits(self.limits)
        self.table = read_table(required("path", self.path), self.format)
        self.table.recode(self.recode or {})
        self.used_columns: set[str] = set()
        self.long: Long | None = None
        self.known_use: dict[str, Tensor] = {}  # by resource, [N, K]
        self.usable = np.ones(self.table.rows, bool)
        self.offered = Availability(self.table, self.available) if self.available else None
        self.mask: Tensor | None = None  # [N, K]
        self.design = Design()
        self.read_outcomes()

    @abstractmethod
    def read_outcomes(self) -> None:
        """Read the arms and outcomes, and end by calling `assemble`."""

    def claim(self, name: object, key: str) -> str:
        """The column of this name, which is then no longer a default context."""
        self.used_columns.add(column := self.table.resolve(name, key))
        return column

    def listed_arms(self) -> list[str] | None:
        return None if self.arms is None else [arm_name(arm) for arm in as_list(self.arms)]

    def read_availability(self, arms: Sequence[str], null_arm: str | None) -> None:
        if self.offered:
            self.mask = torch.from_numpy(self.offered.mask(arms, null_arm))
            self.used_columns.update(self.offered.columns)

    def note_missing(self, column: str, missing: np.ndarray, is_arm: bool = False) -> None:
        if self.missing_outcomes == "refuse":
            advice = "is a missing outcome. Fill it in, or set env.missing_outcomes to drop."
            advice += " If it is an arm, list it in env.arms." * is_arm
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

        described = table.arm_table if self.arm_features is None else self.arm_features
        null_arm = more.get("null_arm")
        features = (
            None if described is None else arm_features(described, arms, arm_column, null_arm)
        )
        self.used_columns |= self.amounts.read
        names = self._context_columns()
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
        self._check_known_beforehand([table.find(c.per) or "" for c in grouped], "per")
        self.groups, self.group_names = read_groups(table, grouped)
        for position, limit in enumerate(grouped):
            assert self.groups is not None
            counts = self.groups[:, position].bincount(minlength=len(limit.named)).tolist()
            if absent := [name for (name, _), n in zip(limit.named, counts, strict=False) if not n]:
                warn(f"'{limit}' names {quoted(absent)}, which no row has. Names must be exact.")
        if self.encoder is None:
            self.encoder, self.contexts = Encoder.fit(table, names, self.types)
            lookalikes.warn_of_twins(f"{table.source}: the list of arms", () if self.arms else arms)
            for name in names:
                if name in table.inferred and name not in map(table.find, self.types or ()):
                    lookalikes.warn_of_lookalike(table, name, table.inferred[name])
        else:
            self.contexts = self.encoder.encode(table)
        self.problem = Problem(
            features=self.encoder.width, inputs=getattr(self.encoder, "inputs", ()), **stated
        )

    def extent(self) -> dict[str, int]:
        return {"horizon": self.length}

    def never_by_default(self) -> list[str]:
        """Columns that are context only if `context` lists them."""
        return []

    def _context_columns(self) -> list[str]:
        if self.context is None:
            taken = {*self.used_columns, *self.never_by_default()}
            free = [name for name in self.table.named_columns if name not in taken]
            free = [name for name in free if not (self.long and self.long.differing(name).any())]
            return free if self.encoder else list(filter(self._can_be_encoded, free))
        names = list(
            dict.fromkeys(self.table.resolve(n, "env.context") for n in as_list(self.context))
        )
        self._check_known_beforehand(names, "env.context")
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

    def _check_known_beforehand(self, names: Sequence[str], key: str) -> None:
        if leaked := [name for name in names if name in self.used_columns - self.may_be_context()]:
            raise CbwlcError(
                f"{key}: {quoted(leaked)} holds the arm or an outcome, which is not known "
                "before a choice. Take it out."
            )
        for name in filter(None, names) if self.long else ():
            assert self.long
            problem = f"differs within one id, so it cannot serve for {key}."
            self.long.table.refuse(name, self.long.differing(name), problem)

    def may_be_context(self) -> set[str]:
        """Columns that have another role, and yet are known before a choice."""
        return {*(self.offered.columns if self.offered else ()), *self.amounts.read_beforehand}

    def known_for(self, rows: Tensor) -> Tensor | None:
        return known_outcomes(self.problem, {n: use[rows] for n, use in self.known_use.items()})

    def groups_for(self, rows: Tensor) -> Tensor | None:
        return None if self.groups is None else self.groups[rows]

    def rounds_at(self, count: int, wanted: int) -> Rounds:
        rows = self.order[self.position : self.position + count]
        available = None if self.mask is None else self.mask[rows]
        facts = self.known_for(rows), self.groups_for(rows)
        return Rounds(self.contexts[rows], available, rows, wanted, *facts)

    def secrets(self, rows: Tensor) -> list[leaks.Secret]:
        """What no context column may give away, in these rows."""
        return []

    def warn_of_leaks(self) -> None:
        rows = self.usable_rows[:: max(1, len(self.usable_rows) // leaks.SAMPLE_ROWS)]
        table, secrets = self.table.take(rows.numpy()), self.secrets(rows)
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

    def row_marks(self) -> Tensor:
        """A hash of each run of a few rows, by which a later evaluation knows these rows again in
        any file. Single rows would match by chance."""
        mixers = (
            2
            * np.random.RandomState(0).randint(2**62, size=self.contexts.width + 2, dtype=np.int64)
            + 1
        )
        marks = []
        for rows, context in self.contexts.chunks(self.usable_rows, len(self.problem.arms)):
            cells = torch.cat([context, torch.stack([t.float() for t in self.marked(rows)], 1)], 1)
            marks.append((cells.numpy().view(np.int32) * mixers[: cells.shape[1]]).sum(1))
        single = np.concatenate(marks)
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
        }
