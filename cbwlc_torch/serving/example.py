"""What `cbwlc serve` serves without a file: a router that has seen some of the bundled prompts."""

from pathlib import Path
from typing import Any

import polars as pl

from cbwlc_torch.live.bandit import Bandit
from cbwlc_torch.resources import resolve

CONTEXT = ("source", "chars", "words")
ROUNDS_SO_FAR = 600
NOTE = (
    "This is an example. It has replayed 600 of the bundled prompts among three language models, "
    "and no money is being spent."
)


def started(folder: Path) -> dict[str, dict[str, Any]]:
    """Its arguments by its name. The holdout ends with the replay, so calls need no control."""
    arguments: dict[str, Any] = {
        "arms": ["llama", "mistral", "gemini"],
        "horizon": 3000,
        "limits": {"usd": {"at_most": 1.0}},
        "alert_at": [0.1, 0.8],
        "store": str(folder / "example.db"),
        "name": "example",
    }
    bandit = Bandit(**arguments, holdout=0.3)
    for row in pl.read_csv(resolve("bundled:llm_routing.csv")).head(ROUNDS_SO_FAR).to_dicts():
        choice = bandit.choose({key: row[key] for key in CONTEXT}, control="llama")
        bandit.learn(choice.id, row[f"quality_{choice.arm}"], {"usd": row[f"usd_{choice.arm}"]})
    bandit.update(holdout=0)
    bandit.close()
    return {"example": arguments}
