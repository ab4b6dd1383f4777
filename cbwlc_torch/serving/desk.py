"""One bandit's queue. Requests that wait together are served together, unless their caller left."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

from starlette.concurrency import run_in_threadpool

from cbwlc_torch.live import calls
from cbwlc_torch.live.bandit import Bandit, Choice
from cbwlc_torch.serving.guard import Refusal

MOST_WAITING = 1000  # calls, in each worker; about a second's work


@dataclass
class Visit:
    asked: Sequence[calls.Asked]
    has_left: Callable[[], Awaitable[bool]]
    answer: "asyncio.Future[list[Any]]"

    @property
    def chooses(self) -> bool:
        return any(method in ("choose", "rank") for method, _ in self.asked)


class Desk:
    def __init__(self, bandit: Bandit) -> None:
        self.bandit, self.waiting, self.count = bandit, list[Visit](), 0
        self.task: asyncio.Task[None] | None = None

    async def call(
        self, asked: Sequence[calls.Asked], has_left: Callable[[], Awaitable[bool]]
    ) -> list[Any]:
        """Each call's outcome. Reports have twice the room, since they free what is held."""
        visit = Visit(asked, has_left, asyncio.get_running_loop().create_future())
        if self.count + len(asked) > MOST_WAITING * (1 if visit.chooses else 2):
            raise Refusal(503, "Too many calls are waiting. Try again in a second.")
        self.waiting.append(visit)
        self.count += len(asked)
        if self.task is None or self.task.done():
            self.task = asyncio.create_task(self._work())
        return await asyncio.shield(visit.answer)

    async def _work(self) -> None:
        while self.waiting:
            visits, self.waiting, self.count = self.waiting, [], 0
            try:
                await self._serve(visits)
            except Exception as error:
                for visit in (visit for visit in visits if not visit.answer.done()):
                    visit.answer.set_exception(error)

    async def _serve(self, visits: list[Visit]) -> None:
        """A choice that nobody will receive is cancelled, unless its caller can ask again by id."""
        for visit in [visit for visit in visits if visit.chooses and await visit.has_left()]:
            visit.answer.set_result([Refusal(499, "The caller has left.")] * len(visit.asked))
        visits = [visit for visit in visits if not visit.answer.done()]
        every = [call for visit in visits for call in visit.asked]
        outcomes, unwanted = iter(await run_in_threadpool(calls.serve, self.bandit, every)), []
        for visit in visits:
            own = [next(outcomes) for _ in visit.asked]
            if visit.chooses and await visit.has_left():
                unwanted += [
                    ("cancel", {"id": one.id})
                    for found, (_, given) in zip(own, visit.asked, strict=True)
                    for one in (found if isinstance(found, list) else [found])
                    if isinstance(one, Choice) and given.get("id") is None
                ]
            visit.answer.set_result(own)
        if unwanted:
            await run_in_threadpool(calls.serve, self.bandit, unwanted)
