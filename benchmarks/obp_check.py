"""Compare our off-policy point estimates with Open Bandit Pipeline's on the same inputs.

obp 0.4.1 pins old releases of everything, so give it a folder of its own:

    pip install --no-deps --target /tmp/obp obp==0.4.1 scikit-learn joblib threadpoolctl narwhals
    PYTHONPATH=/tmp/obp python benchmarks/obp_check.py
"""

import importlib
import importlib.util
import sys
import types

import numpy as np

from cbwlc_torch.offline.estimates.estimators import estimates

THEIRS = {
    "ips": "InverseProbabilityWeighting",
    "snips": "SelfNormalizedInverseProbabilityWeighting",
    "dm": "DirectMethod",
    "dr": "DoublyRobust",
}


def their_estimators() -> types.ModuleType:
    """Their estimators alone: the package's __init__ files import plotting libraries too."""
    found = importlib.util.find_spec("obp")
    if found is None or not found.submodule_search_locations:
        raise SystemExit(__doc__)
    root = found.submodule_search_locations[0]
    for name, path in (("obp", root), ("obp.ope", f"{root}/ope")):
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [path]
    return importlib.import_module("obp.ope.estimators")


def main() -> None:
    obp, rng, rows = their_estimators(), np.random.RandomState(0), np.arange(500)
    logged, chosen = rng.randint(4, size=(2, 500))
    propensity, reward, model = rng.uniform(0.1, 0.6, 500), rng.rand(500), rng.rand(500, 4)
    ours = estimates(
        (logged == chosen) / propensity, reward, model[rows, logged], model[rows, chosen]
    )
    for name, kind in THEIRS.items():
        theirs = getattr(obp, kind)().estimate_policy_value(
            reward=reward,
            action=logged,
            pscore=propensity,
            action_dist=np.eye(4)[chosen][..., None],
            estimated_rewards_by_reg_model=model[..., None],
        )
        print(f"{name:6} obp {float(theirs)!r:20} difference {ours[name].mean - theirs:.1e}")


if __name__ == "__main__":
    main()
