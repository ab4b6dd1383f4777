"""Parts of a context that are not ordinary features. A context is always one flat vector."""

import math
from dataclasses import dataclass

# An id travels as its number times this: exact in float32, and too small to disturb a model that
# takes it for a feature.
ID_STEP = 2.0**-24


@dataclass(frozen=True)
class Input:
    """A `raw` tensor of this shape and dtype; or, with `ids`, the number of one of so many."""

    name: str
    start: int
    shape: tuple[int, ...] = (1,)
    dtype: str = "float32"
    ids: int = 0

    @property
    def is_tokens(self) -> bool:
        """Whether it is a sequence of whole numbers, other than bytes."""
        return self.dtype == "int64" and len(self.shape) == 1 < self.shape[0]

    @property
    def places(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))
