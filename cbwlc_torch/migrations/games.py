"""Older checkpoints, brought up to date as they are opened. The files stay as they are.

Format 1 kept fewer facts about each arm. What it lacks is filled in from what all arms had in
common, and gives way to the arm's own rounds as they come. Before format 3 the default oracle had
no neighbours, and it goes on without. Before format 4 it had no error model, and builds one from
its replay. Before format 5 a live bandit kept its books in its game, which `live/migrations`
reads.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from cbwlc_torch.budgets.alarm import Alarm
from cbwlc_torch.budgets.ledger import Ledger
from cbwlc_torch.core.moments import Moments
from cbwlc_torch.core.names import fold
from cbwlc_torch.core.problem import Problem
from cbwlc_torch.display.words import is_proved
from cbwlc_torch.duals import Gradient, Hedge
from cbwlc_torch.game.assembly import Game
from cbwlc_torch.oracles import MLP, Means, NeuralLinear, OnlineGradientDescent
from cbwlc_torch.oracles.direct import DirectLagrangian
from cbwlc_torch.oracles.neural.mixture import Mixture
from cbwlc_torch.oracles.residual import Residual
from cbwlc_torch.tables.arm_columns import JOINER
from cbwlc_torch.tables.numbers import MISSING

EXTRA = "_extra_state"
LEDGER = "budget.ledger."
TRUST = "blend.trust"  # every format's default oracle has this entry


def upgrade_content(content: dict[str, Any]) -> None:
    """All that can be mended without a game. For format 1, `game_state` does the rest."""
    if content["format_version"] == 1:
        _restate_settings(content)
    if content["format_version"] < 4:
        upgrade_parts(content)
    if content["format_version"] < 6 and (final := content.get("final")):
        if final["verdict"]:
            final["verdict"]["proved"] = is_proved(final["verdict"])
        else:  # its rows may now be grouped, and so fall into other folds
            content["final"] = None


def upgrade_parts(stored: Any) -> None:
    """At any depth, give a retired `Mixture` to each default oracle that lacks one, and move
    SquareCB's counts to where every primal keeps them."""
    if isinstance(stored, dict):
        for key in [str(key) for key in stored if str(key).endswith(EXTRA)]:
            prefix, own = key.removesuffix(EXTRA), stored[key]
            if isinstance(own, dict) and "usual_best" in own:
                del own["usual_best"], stored[prefix + "bonus"]
                if (counts := stored.pop(prefix + "counts")).any():
                    own["plays_by_arm"] = counts
        # Users' own names are keys too, but never of a tensor.
        tensors = [str(key) for key, value in stored.items() if isinstance(value, torch.Tensor)]
        for key in [key for key in tensors if key.endswith(TRUST)]:
            mixture = Mixture(len(stored[key]), is_retired=True)
            entries = mixture.state_dict(prefix=key.removesuffix(TRUST) + "mixture.")
            stored.update(entries | stored)
    if isinstance(stored, dict | list):
        for part in stored.values() if isinstance(stored, dict) else stored:
            upgrade_parts(part)


def _restate_settings(content: dict[str, Any]) -> None:
    recipe = content["recipe"]
    # Format 1 accepted `models` where it never built them, whatever they named.
    has_model = "primal.log_weights" not in content["game"] and content["problem"]["arms"]
    if recipe["regress_on"] != "outcomes" or not has_model:
        recipe["models"] = content.get("run", {}).get("config", {})["models"] = {}
    # Format 1 took NA and its like for arms. A run that did goes on with the arms that it has.
    env, arms = content.get("run", {}).get("config", {}).get("env", {}), content["problem"]["arms"]
    parts = {part for arm in arms for part in fold(arm).split(JOINER)}
    if env.get("arms", ()) is None and parts & MISSING:
        env["arms"] = [arm for arm in arms if "label" not in env or arm != env["null_arm"]]


def game_state(content: Mapping[str, Any], game: Game, prefixes: tuple[str, ...]) -> dict[str, Any]:
    """The stored entries under `prefixes`, as the modules of `game` now keep them."""
    old = _OldGame(content)
    for name, module in game.named_modules():
        prefix = f"{name}." if name else ""
        if prefix.startswith(prefixes):
            old.upgrade(module, prefix)
    if "" in prefixes:
        old.keep_prices(game)
    return {key: value for key, value in old.state.items() if key.startswith(prefixes)}


def _fill(moments: Moments, *facts: Any) -> None:
    """From each cell's count, mean, variance, lowest and highest outcome."""
    count, mean, variance, low, high = np.broadcast_arrays(moments.body[0], *facts)[1:]
    seen = count > 0
    body = np.where(seen, [count, mean, count * variance], 0)
    ends = np.where(seen, [-np.fmin(low, mean), np.fmax(high, mean)], -np.inf)
    arrays = {"body": body, "edges": ends, "ends": ends, "weights": np.zeros_like(ends)}
    moments.set_extra_state({name: torch.tensor(array) for name, array in arrays.items()})


class _OldGame:
    def __init__(self, content: Mapping[str, Any]) -> None:
        self.state = dict(content["game"])
        self.problem = Problem.from_plain(content["problem"])
        self.live = content.get("live")
        self.books = books = self.state[LEDGER + EXTRA]
        self.largest = self.state[LEDGER + "largest_by_arm"].double().numpy()
        self.mean = np.array(books["totals"]) / max(1, books["observed"])
        self.variance = (
            np.array(books["squares"]) / max(1, books["observed"]) - self.mean**2
        ).clip(0)
        self.payoff = self.state[EXTRA]["payoff"]
        self.usual = float(self.mean[0] * self.payoff["slopes"][0])

        counts = self.state["primal." + EXTRA].get("plays_by_arm")
        plays = counts.numpy() if counts is not None and counts.any() else self.largest.any(1) * 1.0
        plays = plays if plays.any() else np.ones(max(1, len(plays)))
        self.plays = books["observed"] * plays[:, None] / plays.sum()

    def upgrade(self, module: nn.Module, prefix: str) -> None:
        state = self.state
        if isinstance(module, Game):
            payoff = self.payoff | {"usual": self.usual, "by_arm": []}
            state[EXTRA] = state[EXTRA] | {"payoff": payoff}
        elif isinstance(module, Ledger):
            self._ledger(module)
        elif isinstance(module, Alarm):
            state |= module.state_dict(prefix=prefix)
        elif isinstance(module, DirectLagrangian):
            ranges = torch.tensor([[o.low, o.high] for o in self.problem.outcomes])
            state[prefix + "magnitudes"] = ranges.abs().amax(1).clamp(min=1e-30)
            state[prefix + "origins"] = torch.zeros(len(ranges))
        elif isinstance(module, MLP):
            state |= module.changes.state_dict(prefix=prefix + "changes.")
        elif isinstance(module, Means) and prefix + "counts" in state:
            self._means(module, prefix)
        elif isinstance(module, NeuralLinear):
            state[prefix + EXTRA] = state[prefix + EXTRA] | {"is_centred": False}
        elif isinstance(module, Residual):  # it goes on measuring from zero
            own = state[prefix + EXTRA] | {"origins": [0.0] * len(module.targets)}
            if isinstance(module, OnlineGradientDescent):
                units = state.pop(prefix + "scale")
                units = units.where(units > 0, 1)
                state[prefix + "weights"] = state[prefix + "weights"] / units
                own["units"] = units.flatten().tolist()
            state |= module.means.state_dict(prefix=prefix + "means.") | {prefix + EXTRA: own}

    def _ledger(self, ledger: Ledger) -> None:
        books = self.books
        low, high = (np.tile(books[end], (len(self.plays), 1)) for end in ("lows", "highs"))
        if len(self.largest):
            high = np.minimum(high, self.largest).clip(low)
        for column, outcome in enumerate(self.problem.outcomes):
            if outcome.prices:
                low[:, column] = high[:, column] = outcome.prices
        if books["observed"]:
            mean = self.mean.clip(low, high)
            variance = np.minimum(self.variance, (high - mean) * (mean - low))
            _fill(ledger.moments, self.plays, mean, variance, low, high)
        waiting = self.live["waiting"] if self.live else {"arm": [], "held": []}
        unreported = Counter(
            arm for arm, held in zip(waiting["arm"], waiting["held"], strict=True) if held
        )
        del self.state[LEDGER + "largest_by_arm"]
        self.state |= ledger.moments.state_dict(prefix=LEDGER + "moments.")
        self.state[LEDGER + EXTRA] = books | {
            "reports": [books["observed"]] * len(self.mean),
            "wild": [0.0] * len(self.mean),
            "unreported": dict(unreported),
            "debuts": dict.fromkeys(unreported, 0),
            "unmeasured": [],
            "heard_at": books["rounds"],
        }

    def _means(self, means: Means, prefix: str) -> None:
        names = ("counts", "totals", "squares", "low", "high")
        count, total, square, low, high = (self.state.pop(prefix + n).numpy() for n in names)
        mean, second = (moment / np.where(count > 0, count, 1) for moment in (total, square))
        variance = (second - mean**2).clip(0)
        # No outcome can lie further from its mean than this.
        reach = np.sqrt(variance * np.maximum(count - 1, 0)) * (variance > 1e-12 * second)
        low, high = np.maximum(low, mean - reach), np.minimum(high, mean + reach)
        if replay := self.state.get(prefix.removesuffix("means.") + "replay." + EXTRA):
            rows, outcomes = replay["rows"].double().numpy(), len(means.targets)
            arms = rows[:, -1] * (not means.pooled)
            for arm in np.unique(arms).astype(int):
                seen = rows[arms == arm, -1 - outcomes : -1]
                low[arm], high[arm] = seen.min(0), seen.max(0)
        _fill(means.moments, count, mean, variance, low, high)
        self.state |= means.moments.state_dict(prefix=prefix + "moments.")

    def keep_prices(self, game: Game) -> None:
        """A price is a weight over a unit, and the units have changed."""
        if game.setup.theory or not game.budget.accounts:
            return
        game.load_state_dict(self.state)
        units = torch.tensor(list(map(game.budget.unit, game.budget.accounts)), dtype=torch.float64)
        growth = units / units.new_tensor(self.payoff["units"])
        if isinstance(game.dual, Hedge | Gradient):
            weights = game.dual.weights()[:-1] * growth
            weights *= min(1.0, 0.99 / max(weights.sum().item(), 1e-300))
            if isinstance(game.dual, Gradient):
                self.state["dual.limit_weights"] = weights
            else:
                self.state["dual.log_odds"] = (
                    weights.clamp(min=1e-300) / (1 - weights.sum())
                ).log()
