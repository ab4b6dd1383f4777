"""Where in the context a log never played an arm, so that nothing tells what it would bring."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cbwlc_torch.envs import boosting
from cbwlc_torch.tables.encoding.encoder import Contexts

MOST_ROWS, MOST_LEAVES, MOST_ARMS = 20_000, 128, 50
# The rows that a region would have had of an arm at its overall share. A search among many regions
# finds one that lacks fewer by chance.
TELLING_ROWS = 25


@dataclass(frozen=True)
class Overlap:
    """A decision tree over the context, as plain tensors. Each leaf says which arms it `lacks`."""

    feature: Tensor  # [nodes]
    threshold: Tensor
    children: Tensor  # [nodes, 2]; a leaf has itself twice
    lacks: Tensor  # [nodes, K]

    @classmethod
    def of(
        cls, contexts: Contexts, rows: Tensor, arm: Tensor, is_rare: Tensor, offered: Tensor | None
    ) -> "Overlap | None":
        """From `rows`, their `arm`, and where the propensities say that an arm `is_rare` [n, K].

        None if the log played every arm everywhere.
        """
        arms = is_rare.shape[1]
        if not (1 < arms <= MOST_ARMS and contexts.width and len(rows) >= 4 * TELLING_ROWS):
            return None
        from sklearn.tree import DecisionTreeClassifier  # slow to import

        places = boosting.widest_features(contexts, rows)
        features = boosting.features_of(contexts, rows, places)
        fitted = DecisionTreeClassifier(
            criterion="entropy",
            min_samples_leaf=TELLING_ROWS,
            max_leaf_nodes=MOST_LEAVES,
            min_impurity_decrease=TELLING_ROWS / 2 / len(rows),
            random_state=0,
        ).fit(features, arm.numpy())
        tree, leaf = fitted.tree_, torch.from_numpy(fitted.apply(features))
        offered = torch.ones_like(is_rare) if offered is None else offered
        played = torch.nn.functional.one_hot(arm, arms)
        plays, offers, rare = (
            torch.zeros(tree.node_count, arms).double().index_add_(0, leaf, flags.double())
            for flags in (played, offered, is_rare & offered)
        )
        expected = offers * plays.sum(0) / offers.sum(0).clamp(min=1)
        is_unplayed = (plays == 0) & (expected >= TELLING_ROWS)
        lacks = (is_unplayed | (rare > offers / 2)) & (plays.sum(0) > 0)
        if not lacks.any():
            return None
        children = np.c_[tree.children_left, tree.children_right]
        children = np.where(children < 0, np.arange(tree.node_count)[:, None], children)
        feature = places[torch.from_numpy(tree.feature.clip(0))]
        return cls(feature, torch.tensor(tree.threshold), torch.from_numpy(children), lacks)

    def lacking(self, context: Tensor) -> Tensor:
        """[n, K]: the arms that the log has no rows of, among rows like each of these."""
        node = torch.zeros(len(context), dtype=torch.long)
        while True:
            is_above = context.gather(1, self.feature[node, None])[:, 0] > self.threshold[node]
            if (below := self.children[node, is_above.long()]).equal(node):
                return self.lacks[node]
            node = below

    def lacking_in(self, contexts: Contexts, rows: Tensor) -> Tensor:
        return torch.cat([self.lacking(context) for _, context in contexts.chunks(rows)])
