"""Boosted trees, for what a linear model of a log misses: interactions and thresholds."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.tables.encoding.encoder import Contexts

MOST_ROWS, MOST_FEATURES = 50_000, 128
FEWEST_ROWS = 200
SETTINGS = {"max_leaf_nodes": 16, "min_samples_leaf": 30, "l2_regularization": 1.0, "max_bins": 64}
Predict = Callable[[np.ndarray], np.ndarray]


def widest_features(contexts: Contexts, rows: Tensor) -> Tensor:
    """The places of those that vary most, since trees take time for each."""
    sample = contexts[rows[:: max(1, len(rows) // 1000)]]
    return torch.from_numpy(np.argsort(-sample.numpy().var(0), kind="stable")[:MOST_FEATURES])


def features_of(contexts: Contexts, rows: Tensor, places: Tensor) -> np.ndarray:
    return torch.cat([context[:, places] for _, context in contexts.chunks(rows)]).numpy()


def boosted(
    features: np.ndarray,
    target: np.ndarray,
    is_checked: np.ndarray,
    classes: int = 0,
    weight: np.ndarray | None = None,
) -> Predict | None:
    """Trees grow until the rows that are `is_checked` gain no more. None if rows are too few.

    With `classes`, the `target` is one of so many, and the result gives each one's chance.
    """
    fitted, checked = np.flatnonzero(~is_checked), np.flatnonzero(is_checked)
    if classes:
        checked = checked[np.isin(target[checked], target[fitted])]
    is_enough = len(fitted) >= FEWEST_ROWS and len(checked) and features.shape[1]
    if not (is_enough and np.ptp(target[fitted])):
        return None
    from sklearn import ensemble  # slow to import
    from threadpoolctl import threadpool_limits

    kind = (
        ensemble.HistGradientBoostingClassifier
        if classes
        else ensemble.HistGradientBoostingRegressor
    )
    model = kind(**SETTINGS, max_iter=200, early_stopping=True, random_state=0)
    with threadpool_limits(torch.get_num_threads(), "openmp"):
        own, other = (None if weight is None else weight[rows] for rows in (fitted, checked))
        held_out = {
            "X_val": features[checked],
            "y_val": target[checked],
            "sample_weight_val": other,
        }
        model.fit(features[fitted], target[fitted], own, **held_out)

    def predict(new: np.ndarray) -> np.ndarray:
        with threadpool_limits(torch.get_num_threads(), "openmp"):
            if not classes:
                return model.predict(new)  # type: ignore[no-any-return]
            chances = np.zeros((len(new), classes))
            chances[:, model.classes_] = model.predict_proba(new)
            return chances

    return predict


def is_clear_gain(gains: np.ndarray) -> bool:
    """Whether the held-out rows' `gains` in loss are above 0 by a standard error."""
    return bool(gains.mean() > gains.std() / len(gains) ** 0.5)
