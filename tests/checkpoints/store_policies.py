"""Save small policies with the installed release, for test_released.py.

    python tests/checkpoints/store_policies.py

It adds the cases that the folder of this release's format lacks. Never store a case again.
"""

import json
import warnings
from pathlib import Path

import numpy as np

from cbwlc_torch import Policy
from cbwlc_torch.runs import checkpoints

ROLES = {"arm": "offer", "reward": "sales", "context": ["age"], "resources": {"cost": "paid"}}
CASES = {
    "plain": {"propensity": "uniform", "model": "linear"},
    "designed": {
        "propensity": "estimate",
        "model": {"hidden": [4], "neighbours": 20, "replay": 200, "effort": 30},
        "cluster": "home",
        "weight": "w",
        "time": "day",
    },
}
NEW = {"age": [-1.0, 0.0, 1.0]}


def log():
    rng = np.random.RandomState(0)
    age, offer = rng.normal(size=300).round(2), rng.randint(2, size=300)
    return {
        "home": np.arange(300) // 3,
        "w": 1 + rng.randint(2, size=300),
        "day": np.arange(300) // 10,
        "age": age,
        "offer": offer,
        "sales": (offer * age + rng.normal(size=300) / 2).round(2),
        "paid": offer * rng.uniform(1, 2, 300).round(2),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    home = Path(__file__).parent / f"v{checkpoints.VERSION}" / "policies"
    for name, keys in CASES.items():
        if not (home / name).exists():
            policy = Policy.fit(log(), **ROLES, **keys, limits={"cost": {"mean_at_most": 0.6}})
            policy.save(home / name)
            predicted = policy.predict(NEW).to_dict(as_series=False)
            (home / name / "predicted.json").write_text(json.dumps(predicted) + "\n")
