"""Feedback that the books have taken in, and that the oracles have yet to learn."""

import itertools
from collections import deque
from typing import NamedTuple

import numpy as np
import torch

from cbwlc_torch.game.lagrange import Game


class Lesson(NamedTuple):
    context: np.ndarray
    arm: int
    outcomes: list[float]
    new: list[bool] | None  # which of them have just come, unless all have


def teach(game: Game, lessons: deque[Lesson]) -> None:
    """Takes out those that are there now. Others may be added meanwhile."""
    taken = [lessons.popleft() for _ in range(len(lessons))]
    with torch.inference_mode(False):  # the caller may be serving under it
        for new, group in itertools.groupby(taken, lambda lesson: lesson.new):
            contexts, arms, outcomes, _ = zip(*group, strict=True)
            tensors = (torch.from_numpy(np.array(part)) for part in (contexts, arms, outcomes))
            game.teach(*tensors, new=None if new is None else torch.tensor(new))  # type: ignore[misc]
