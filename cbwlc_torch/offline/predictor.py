"""The trained model in a checkpoint, whichever way it was trained."""

from collections.abc import Iterable

import torch
from torch import Tensor

from cbwlc_torch.core.problem import Problem
from cbwlc_torch.envs.overlap import Overlap
from cbwlc_torch.errors import CbwlcError, quoted
from cbwlc_torch.game.recipe import Recipe
from cbwlc_torch.offline.allocation.campaigns import Labels
from cbwlc_torch.offline.estimates.out_of_fold import OutOfFold
from cbwlc_torch.offline.estimates.seen_rows import SeenRows
from cbwlc_torch.offline.fitting.candidates import final_model
from cbwlc_torch.offline.fitting.final import FinalModel, Overrides
from cbwlc_torch.oracles.multi_output import with_given
from cbwlc_torch.runs.checkpoints import Checkpoint
from cbwlc_torch.tables.encoding.encoder import Contexts

MOST_PREDICTIONS = 5 * 10**8


class Predictor:
    """The final model where a run on a log has one, and else the online learner's."""

    def __init__(self, saved: Checkpoint, recipe: Recipe | None = None) -> None:
        self.game, recipe = saved.game(recipe), recipe or saved.recipe
        self.final: FinalModel | None = None
        self.held_out: OutOfFold | None = None
        self.overlap: Overlap | None = None
        self.seen: SeenRows | None = None
        self.labels: Labels = {}
        if (state := saved.content.get("final")) and state["panel"]:
            overrides = Overrides.from_state(state["model"])
            self.final = final_model(self.game.problem, recipe, saved.content["seed"], overrides)
            self.final.load_state_dict(state["model"])
            self.held_out = OutOfFold.from_plain(state["panel"], self.game.problem)
            self.overlap = state.get("overlap") and Overlap(**state["overlap"])
            self.seen = state.get("seen") and SeenRows(**state["seen"])
            self.labels = state.get("campaigns", {})

    def lacking(self, contexts: Contexts, rows: Tensor) -> Tensor | None:
        """[n, K]: the arms that the log's rows like these never got."""
        return self.overlap.lacking_in(contexts, rows) if self.overlap else None

    def on_offer(self, available: Tensor | None, rows: int) -> Tensor | None:
        return self.final.on_offer(available, rows) if self.final else available

    def _predict(self, context: Tensor, fold: Tensor | None) -> Tensor:
        if self.final:
            predicted = self.final.predict(context)
            for own in () if fold is None else fold[fold >= 0].unique().tolist():
                predicted[fold == own] = self.final.held_out(context[fold == own], own)
            return predicted
        game = self.game
        assert game.oracle is not None
        predicted = game.oracle.predict(context)
        if game.direct is not None:  # the reward is the Lagrangian, less the price lists' part
            predicted, slopes = predicted.clone(), game.payoff.coefficients(context.device).clone()
            slopes[1:] *= torch.tensor([bool(r.prices) for r in game.problem.resources])
            charged = predicted[..., 1:] @ slopes[1:]
            predicted[..., 0] = (game.direct.scores(context, slopes) - charged) / slopes[0]
        return predicted

    def outcomes(
        self,
        problem: Problem,
        contexts: Contexts,
        rows: Tensor,
        known: Tensor | None,
        fold: Tensor | None = None,
    ) -> Tensor:
        """[n, K, M] in float64, with price lists and what is `known` exact.

        A row whose `fold` is not -1 is predicted by the model that was fitted without that fold.
        """
        per_row = len(problem.arms) * len(problem.outcomes)
        if len(rows) * per_row > MOST_PREDICTIONS:
            raise CbwlcError(
                f"The limit is {MOST_PREDICTIONS // per_row:,} rows at once. Split the file."
            )
        by_row = None if fold is None else fold.new_zeros(len(contexts)).index_put((rows,), fold)
        parts = contexts.chunks(rows, per_row)
        pairs = ((context, None if by_row is None else by_row[own]) for own, context in parts)
        return self.outcomes_for(problem, pairs, known)

    def outcomes_for(
        self,
        problem: Problem,
        contexts: Iterable[tuple[Tensor, Tensor | None]],
        known: Tensor | None,
    ) -> Tensor:
        """The same for encoded `contexts`, which come in parts, each with its folds."""
        learned = [c for c in problem.every_limit if problem.outcomes[problem.column(c)].is_learned]
        if self.game.direct is not None and not self.final and learned:
            raise CbwlcError(
                f"This run learned only the Lagrangian, so it has no model of the use behind "
                f"{quoted(learned)}. Train with game.regress_on=outcomes, or lift that limit."
            )
        with torch.no_grad():
            predicted = torch.cat([self._predict(*part) for part in contexts]).double()
        if problem.candidate_features:  # these rows may have another number of them
            predicted = with_given(problem, predicted)
        if not predicted.isfinite().all():
            raise CbwlcError("The model predicts NaN or infinity for some of these rows.")
        if self.game.direct is not None and not self.final and known is not None:
            return problem.with_prices(predicted).where(known.isnan(), known)
        return problem.completed(problem.with_prices(predicted), known)
