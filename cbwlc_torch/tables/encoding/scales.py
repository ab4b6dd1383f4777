"""The scale of a live context's number, date or vector, which no early traffic fixes for good."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbwlc_torch.tables.encoding.columns import TYPES, Column

WINDOW = 256  # values between two looks at a scale
# A new scale changes what all earlier rounds meant to the model, so the old one stays until it
# spreads the latest values this many times too little or too much.
MISFIT = 3.0


@dataclass
class Sample:
    """The `latest` values of one key, and an even sample of its `windows` before them."""

    latest: list[Any] = field(default_factory=list)
    past: np.ndarray | None = None
    windows: int = 0

    def add(self, key: str, kind: str, value: Any, column: Column | None) -> Column:
        """Take in a value, and return the scale to go on with in place of `column`."""
        self.latest.append(value)
        count = len(self.latest)
        if column is None or (not self.windows and count.bit_count() == 1):
            column = TYPES[kind].fit(key, np.array(self.latest))
        if count < WINDOW:
            return column
        latest, self.latest, self.windows = np.array(self.latest), [], self.windows + 1
        # Time runs off any scale, and its cycles need none.
        if self.past is None or kind == "date":
            self.past = latest
            return column
        # A few wild values are no reason for a new scale.
        both = np.concatenate([self.past, latest])
        fitted = TYPES[kind].fit(key, both.clip(*np.quantile(both, [0.02, 0.98], axis=0)))
        step = min(self.windows, WINDOW)
        places = (np.arange(0, WINDOW, step) + self.windows) % WINDOW
        self.past[places] = latest[places]
        narrow, wide = sorted(_spread(scale, latest) for scale in (column, fitted))
        return fitted if wide > MISFIT * narrow else column


def _spread(column: Column, values: np.ndarray) -> float:
    """The mean distance from the median, once encoded."""
    encoded = np.asarray(column.encode(values))
    return float(abs(encoded - np.median(encoded, axis=0)).mean())
