"""How much of each part of a model to believe, judged on rows that the model has not seen."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import erfcx

HURDLE = 1.0  # standard errors that the weight of a part which is not expected to help must clear


def believed(
    terms: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    prior: np.ndarray,
    cluster: np.ndarray | None = None,
) -> np.ndarray:
    """Weights for `terms` [n, S] in a regression of `residual`, none below 0.

    `prior` [2, S] is each weight's mean and deviation before the data. Of the parts whose mean
    is 0, the least significant is dropped until all clear the hurdle, so that noise gets no weight.
    The others are only shrunk: a weak effect that few rows cannot prove still ranks them. The
    errors of rows in one `cluster` may go together.

    >>> rng = np.random.default_rng(0)
    >>> terms = rng.normal(size=(10_000, 2))
    >>> residual = terms[:, 0] / 2 + rng.normal(size=10_000)
    >>> believed(terms, residual, np.ones(10_000), np.ones((2, 2))).round(1)
    array([0.5, 0. ])
    """
    weights = np.zeros(terms.shape[1])
    kept = np.flatnonzero(weight @ terms**2 > 0)
    while len(kept) and residual.any():
        design = terms[:, kept]
        weighted = design * weight[:, None]
        gram, pull = weighted.T @ design, weighted.T @ residual
        error = residual - design @ np.linalg.lstsq(gram, pull, rcond=None)[0]
        # A robust variance for each part, since one may be large just in the rows with outliers.
        noise = (error**2 @ weighted**2) / gram.diagonal()
        if cluster is not None:
            sums = np.array([np.bincount(cluster, error * own) for own in weighted.T])
            noise = np.maximum(noise, (sums**2).sum(1) / gram.diagonal())
        firmness = noise / prior[1, kept] ** 2
        precision = gram + np.diag(firmness + 1e-9 * gram.diagonal())
        root = np.linalg.cholesky(precision)
        found = nnls(root.T, np.linalg.solve(root, pull + firmness * prior[0, kept]))[0]
        cases = found / np.sqrt(noise * np.linalg.inv(precision).diagonal() + 1e-300)
        is_expected = prior[0, kept] > 0
        cases[is_expected] = np.inf
        if cases.min() >= HURDLE:
            # Given the others, a weight is normal and cut off at 0. Its mean is never quite 0.
            slope = pull + firmness * prior[0, kept] - precision @ found
            centre = found + slope / precision.diagonal()
            spread = np.sqrt(noise / precision.diagonal()) + 1e-12
            mean = centre + spread * np.sqrt(2 / np.pi) / erfcx(-centre / spread / np.sqrt(2))
            weights[kept] = np.where(is_expected, mean.clip(0), found)
            break
        kept = np.delete(kept, cases.argmin())
    return weights
