"""What does each mechanism of the default learner earn? It is taken out, on every world of
exploration.py, and paired with the default by seed.

    python benchmarks/ablations.py [NAME ...] [--seeds 10] [--first-seed 0]
"""

import argparse
import contextlib
import functools
from typing import Any
from unittest import mock

import exploration
import numpy as np
from common import hardware, in_parallel, print_table, with_interval

from cbwlc_torch.oracles import MLP, mlp, standard_errors
from cbwlc_torch.oracles.neural import error_model, stacking
from cbwlc_torch.oracles.neural.cusum import Cusum
from cbwlc_torch.primals import SquareCB

ErrorModel, TRUST = error_model.ErrorModel, error_model.ErrorModel._trust
WORLDS = [*exploration.TABLES, *exploration.SIMULATORS]


def option(part: type, **given: Any) -> tuple[Any, str, Any]:
    return part, "__init__", functools.partialmethod(part.__init__, **given)  # type: ignore[misc]


# Each has an owner, its attribute, and what takes that one's place.
WITHOUT = {
    "optimism": option(SquareCB, optimism=0),
    "curiosity": option(SquareCB, curiosity=0),
    "neighbours": option(MLP, neighbours=0),
    "what few rounds miss": (standard_errors, "SUSPICION", 0),
    "credit for a lone outlier": (standard_errors, "OUTLIER_CREDIT", 0),
    "specialists": (error_model, "SPECIALISTS", 0),
    "surprise": (error_model, "SURPRISING", 1e9),
    "slow fading": (error_model, "FADING_POWER", 0),
    "the fast correction": (ErrorModel, "_trust", lambda own: TRUST(own) * [1, 0]),
    "weighing the corrections": (ErrorModel, "_trust", lambda own: 0 * TRUST(own) + 0.5),
    "CUSUM": (Cusum, "watch", lambda *_: []),
    "stacking": (stacking, "bounded_weights", lambda curvature, pull, *_: np.ones_like(pull)),
    "caution": (mlp, "next_caution", lambda *_: 1.0),
    "the linear lead": (stacking.Stacking, "linear_lead", lambda _: 1.0),
}


def taken_out(name: str | None) -> contextlib.AbstractContextManager[object]:
    return mock.patch.object(*WITHOUT[name]) if name else contextlib.nullcontext()


def share(name: str | None, world: str, seed: int) -> float:
    with taken_out(name):
        return exploration.share(world, "default", seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WITHOUT))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    jobs = [(n, world, seed) for n in (None, *options.names) for world in WORLDS for seed in seeds]
    default, *others = np.reshape(in_parallel(share, jobs, 2), (-1, len(WORLDS), len(seeds)))
    rows = []
    for name, change in zip(options.names, others - default, strict=True):
        surest = (change.mean(1) / (change.std(1) + 1e-9)).argmin()
        cells = with_interval(change.mean(0)), WORLDS[surest], with_interval(change[surest])
        rows.append([name, *cells])
    print(hardware())
    print_table(["without", "over all worlds", "its surest loss", "there"], rows)


if __name__ == "__main__":
    main()
