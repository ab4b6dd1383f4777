"""The books at their plainest: a list of choices, summed anew for every question."""

from dataclasses import dataclass, field

DAY, WEEK, MONDAY = 86_400, 604_800, 1_704_067_200
WORST, HOLD_FOR = 3, 5400


class Refused(Exception):
    pass


@dataclass
class Row:
    time: int
    epoch: int
    team: str
    known: float | None
    most: float | None = None
    is_last: bool = False
    is_freed: bool = False
    state: str = "waiting"
    reward: float | None = None
    told: dict = field(default_factory=dict)  # every amount by its key, to recognise a retry
    charges: dict = field(default_factory=dict)  # those that count


class PlainLedger:
    def __init__(self, caps):
        self.now, self.epoch, self.caps, self.rows, self.ids = MONDAY, 1, caps, [], {}

    def held(self, row):
        is_held = row.state in ("waiting", "rewarded") and self.now < row.time + HOLD_FOR
        may_grow = row.state == "waiting" and not row.is_last and None not in row.told
        rest = max(0, self.most(row) - sum(row.charges.values()))
        return rest * (is_held and not row.is_freed and (may_grow or not row.charges))

    def most(self, row):
        return max(row.known or 0, row.most or 0) or WORST

    def within(self, period, at=None, team=None):
        span = lambda time: (time - MONDAY) // period  # noqa: E731
        rows = [r for r in self.rows if span(r.time) == span(self.now if at is None else at)]
        return [r for r in rows if team in (None, r.team) and (r.charges or r.state != "cancelled")]

    def load(self, rows):
        return sum(sum(row.charges.values()) + self.held(row) for row in rows)

    def choose(self, id, team, known, most=None):
        new, old = Row(self.now, self.epoch, team, known, most), self.ids.get(id)
        if old and (old.state == "rewarded" or (old.state == "waiting" and old.charges)):
            return
        if old and self.held(old):
            return
        for whose, cap in ((None, self.caps["all"]), (team, self.caps.get(team, self.caps["*"]))):
            if self.load(self.within(DAY, team=whose)) + self.most(new) > cap:
                raise Refused
        if old and old.state == "waiting":
            old.state = "cancelled"
        self.ids[id] = new
        self.rows.append(self.ids[id])

    def row(self, id, *states):
        if id not in self.ids or (states and self.ids[id].state not in states):
            raise Refused
        return self.ids[id]

    def spend(self, id, usd, key=None, last=False):
        row = self.row(id)
        if key in row.told and usd not in row.told[key]:
            raise Refused
        if key not in row.told:
            row.charges.pop("presumed" if key is None else "", None)
            row.told[key], row.charges[key] = [usd], usd
        row.is_last |= last

    def learn(self, id, reward, usd):
        if (row := self.row(id, "waiting", "failed", "rewarded")).reward not in (None, reward):
            raise Refused
        if usd is not None:
            self.spend(id, usd)
        if row.known and not row.charges:
            row.charges["presumed"] = row.known
        row.state, row.reward = "rewarded", reward

    def correct(self, id, usd):
        row = self.row(id)
        if row.known or not row.charges or sum(row.charges.values()) != usd:
            row.charges = {"correction": usd}
            row.told.setdefault(None, []).append(usd)

    def fail(self, id):
        row = self.row(id)
        if row.state in ("cancelled", "rewarded") and "failed" not in row.told:
            raise Refused
        row.is_freed |= row.state == "waiting"
        row.told["failed"], row.state = [], "failed" if row.state == "waiting" else row.state

    def cancel(self, id):
        self.row(id, "waiting", "cancelled").state = "cancelled"
