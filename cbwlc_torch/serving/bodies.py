"""The JSON objects that the routes take and give. Their keys are those of `Bandit`'s methods."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from cbwlc_torch.live.pages import MOST_SLOTS

Id = str | int
Arm = str | int | float | bool
Amounts = dict[str, float]


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Explain(Body):
    """Each arm's predictions, score and chance. It changes nothing."""

    context: Any = None
    allowed: list[Arm] | None = None
    known: dict[str, Amounts] | None = None
    most: dict[str, Amounts] | None = None
    candidates: dict[str, Any] | list[Any] | None = None


class Choose(Explain):
    """Draw an arm. A repeated `id` gets the same answer."""

    id: Id | None = None
    control: Arm | None = None
    session: Id | None = None


class Rank(Explain):
    """Fill so many `slots` of a page, with no two alike in their id or the `distinct` feature."""

    slots: int = Field(ge=1, le=MOST_SLOTS)
    distinct: str | None = None
    id: Id | None = None
    control: list[Arm] | None = None


class Cancel(Body):
    """The choice was not carried out."""

    id: Id


class Fail(Cancel):
    """The arm did not work."""

    used: Amounts | None = None


class Correct(Cancel):
    """Replace all that the choice was charged for these resources."""

    used: Amounts


class Spend(Correct):
    """Report a choice's use. A new `key` makes a further charge."""

    arm: Arm | None = None
    key: Id | None = None
    last: bool = False


class Learn(Fail):
    """Report a choice's reward, and its use unless that comes through `spend`. A new `key` adds."""

    reward: float | bool
    key: Id | None = None
    arm: Arm | None = None


CALLS: dict[str, type[Body]] = {
    body.__name__.lower(): body
    for body in (Choose, Rank, Spend, Learn, Correct, Fail, Cancel, Explain)
}
REPORTS = ("spend", "learn", "correct", "fail", "cancel")


class Many(Body):
    """Up to 1,000 calls. Each has its own answer or error, in the same order."""

    calls: list[Any] = Field(max_length=1000)


class Chosen(Body):
    id: Id
    arm: str
    probability: float
    is_control: bool
    suggested: str


class Ranked(Body):
    choices: list[Chosen]


class Error(Body):
    error: str


class Failed(Error):
    status: int


class Done(Body):
    pass


class Answers(Body):
    answers: list[Chosen | Failed | Done]
