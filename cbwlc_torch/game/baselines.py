"""Methods from the literature, each made of our parts. docs/research.md says where they depart."""

from typing import Any, NamedTuple


class Baseline(NamedTuple):
    """`parts` are those of a `Recipe`.

    With `is_textbook` the budget and the prices are the paper's: each round aims at B/T, the reward
    is scaled by its range, and Hedge has a fixed rate. Else they are the default's. `grid` has the
    option that matters most, with the values to try before a result is cited.
    """

    parts: dict[str, Any]
    grid: tuple[str, tuple[float | None, ...]]
    is_textbook: bool = False


PLAIN_SQUARECB = {"name": "squarecb", "optimism": 0.0, "curiosity": 0.0, "normalisation": "exact"}
BONUS = "primal.optimism", (0.5, 1.5, 4.0)
WIDTH = "primal.width", (0.1, 0.3, 1.0)
RATE = "dual.rate", (None, 0.003, 0.1)
BASELINES = {
    # Li, Chu, Langford and Schapire (2010)
    "linucb": Baseline({"model": "linear", "primal": "ucb"}, BONUS),
    # Agrawal and Goyal (2013)
    "lints": Baseline({"model": "linear", "primal": "thompson"}, WIDTH),
    # Riquelme, Tucker and Snoek (2018)
    "neural_ts": Baseline({"model": "neural_linear", "primal": "thompson"}, WIDTH),
    # Agrawal and Devanur (2016)
    "lincbwk": Baseline({"model": "linear", "primal": "ucb", "budget": "hard_stop"}, RATE, True),
    # Han, Zeng, Wang, Xiang and Zhang (2023)
    "squarecbwk": Baseline({"primal": PLAIN_SQUARECB, "budget": "hard_stop"}, RATE, True),
    # Guo and Liu (2024)
    "virtual_queue": Baseline(
        {"primal": PLAIN_SQUARECB, "dual": "virtual_queue"},
        ("dual.patience", (None, 0.003, 3.0)),
        True,
    ),
    # Chzhen, Giraud, Li and Stoltz (2023)
    "doubling_pgd": Baseline(
        {"model": "linear", "primal": "ucb", "dual": "doubling", "budget": "even"},
        ("dual.rate", (1.0, 30.0, 3000.0)),
        True,
    ),
    # Zhang, Zhou, Li and Gu (2021)
    "neural_tangent_ts": Baseline({"model": "neural_tangent", "primal": "thompson"}, WIDTH),
}
# `neural_ts` suggests Zhang and others' method, but stored runs have that name for this one.
BY_ANY_NAME = BASELINES | {"neural_linear_ts": BASELINES["neural_ts"]}
