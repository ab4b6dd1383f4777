"""Methods from the literature, each made of our parts. docs/parts.md says where they depart."""

from typing import Any, NamedTuple


class Baseline(NamedTuple):
    """`parts` are those of a `Recipe`.

    With `is_textbook` the budget and the prices are the paper's: each round aims at B/T, the reward
    is scaled by its range, and Hedge has a fixed rate. Else they are the default's.
    """

    parts: dict[str, Any]
    is_textbook: bool = False


PLAIN_SQUARECB = {"name": "squarecb", "optimism": 0.0, "curiosity": 0.0, "normalisation": "exact"}
BASELINES = {
    # Li, Chu, Langford and Schapire (2010)
    "linucb": Baseline({"model": "linear", "primal": "ucb"}),
    # Agrawal and Goyal (2013)
    "lints": Baseline({"model": "linear", "primal": "thompson"}),
    # Riquelme, Tucker and Snoek (2018)
    "neural_ts": Baseline({"model": "neural_linear", "primal": "thompson"}),
    # Agrawal and Devanur (2016)
    "lincbwk": Baseline({"model": "linear", "primal": "ucb", "budget": "hard_stop"}, True),
    # Han, Zeng, Wang, Xiang and Zhang (2023)
    "squarecbwk": Baseline({"primal": PLAIN_SQUARECB, "budget": "hard_stop"}, True),
    # Guo and Liu (2024)
    "virtual_queue": Baseline({"primal": PLAIN_SQUARECB, "dual": "virtual_queue"}, True),
    # Chzhen, Giraud, Li and Stoltz (2023)
    "doubling_pgd": Baseline(
        {"model": "linear", "primal": "ucb", "dual": "doubling", "budget": "even"}, True
    ),
    # Zhang, Zhou, Li and Gu (2021)
    "neural_tangent_ts": Baseline({"model": "neural_tangent", "primal": "thompson"}),
}
# `neural_ts` suggests Zhang and others' method, but stored runs have that name for this one.
BY_ANY_NAME = BASELINES | {"neural_linear_ts": BASELINES["neural_ts"]}
