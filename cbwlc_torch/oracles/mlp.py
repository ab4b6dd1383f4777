"""The default oracle: a neural network beside a linear model, trained from a bounded replay."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from cbwlc_torch.core.inputs import Input
from cbwlc_torch.core.moments import Measures
from cbwlc_torch.core.parts import Setup, seeded
from cbwlc_torch.errors import number, positive, whole
from cbwlc_torch.oracles.base import SHARE_OF_PAST, Oracle, played
from cbwlc_torch.oracles.means import Means
from cbwlc_torch.oracles.neural.adapter import Adapter, plain_places
from cbwlc_torch.oracles.neural.arrays import ArrayReadout
from cbwlc_torch.oracles.neural.batches import STEPS_AT_ONCE, Batches
from cbwlc_torch.oracles.neural.corrections import ROWS_AT_ONCE, Corrections
from cbwlc_torch.oracles.neural.cusum import Cusum
from cbwlc_torch.oracles.neural.error_model import ErrorModel, thinned
from cbwlc_torch.oracles.neural.frozen import hold_still
from cbwlc_torch.oracles.neural.gaussian_process import GaussianProcess
from cbwlc_torch.oracles.neural.link import EDGE, Link
from cbwlc_torch.oracles.neural.mixture import Mixture
from cbwlc_torch.oracles.neural.networks import ArmHead, Perceptron, checked
from cbwlc_torch.oracles.neural.raw_inputs import WithRawInputs, comparable
from cbwlc_torch.oracles.neural.readout import CompiledReadout, MixedReadout, Readout
from cbwlc_torch.oracles.neural.replay import Replay
from cbwlc_torch.oracles.neural.stacking import Stacking, next_caution
from cbwlc_torch.oracles.neural.torch_training import OptimiserConfig
from cbwlc_torch.oracles.neural.trainer import Trainer

ROUNDS_A_STEP_AT_MOST = 1000  # so that a bandit that has run for years still learns
# A smaller batch is no faster, and a larger one no better. Between them it grows with the data.
SMALLEST_BATCH, LARGEST_BATCH, REPLAY_ROWS_A_BATCH_ROW = 96, 320, 64
AVERAGED_SHARE = 1 / 40  # of the steps so far: enough to still their noise, too few to lag
AVERAGED_PASSES = 1 / 2  # over the replay, at least; or a long run would waste most of its rows
ROWS_IN_VIEW = 50_000  # beyond this the steps' noise, not the data's, is what the prior must hold
DRIFTING_EFFORT = 1 / 8  # once the memory is full, steps would otherwise never thin out
ROUNDS_A_NEIGHBOUR = 4  # with more, the network knows too much that the neighbours have dropped


class MLP(Oracle):
    """Predicts the arm's mean, corrected by a linear model and then by a network.

    `network(in_features, out_features)` may build any module in place of the built-in one; its
    output for a row is read as [K, M]. After t rounds, a round earns effort / (effort + t)
    gradient steps. `weight_decay` is the least precision of the prior on the network's weights:
    it rises while the network does worse on new rounds than it promises, or than the linear part.
    Early on, the latest `neighbours` rounds also have a say, for as long as they earn it.

    `hidden` has the built-in network's widths, and `replay` the rounds kept for training.
    `optimizer`, `scheduler`, `loss` and `rates` change how the network is trained.

    With `track_errors` it models its own errors, to give standard errors and to follow a change in
    the world. Without, it treats all rounds alike, as suits a fit to a fixed table.
    """

    saved: ClassVar[tuple[str, ...]] = ("credit", "unseen", "steps", "caution")
    predicts_while_learning = True

    def __init__(
        self,
        setup: Setup,
        *,
        hidden: Sequence[int] = (128,),
        network: Callable[[int, int], nn.Module] | None = None,
        learning_rate: float = 0.008,
        weight_decay: float = 0.15,
        effort: float = 1000,
        replay: int = 524_288,
        neighbours: int = 1000,
        optimizer: Callable[..., torch.optim.Optimizer] | None = None,
        scheduler: Callable[..., Any] | None = None,
        loss: Any = None,
        rates: Mapping[str, float] | None = None,
        track_errors: bool | None = None,
    ) -> None:
        super().__init__(setup)
        self.learning_rate = positive("model.learning_rate", learning_rate)
        self.weight_decay = number("model.weight_decay", weight_decay, 0)
        self.effort = positive("model.effort", effort)
        self.credit = 0.0  # gradient steps earned and not yet taken
        self.unseen = 0  # rounds in the replay that no step has drawn on
        self.steps = 0
        self.caution = 1.0  # the factor on weight_decay
        shared, outcomes = setup.problem.arm_features, len(self.targets)
        self.means = Means(setup, pooled=shared is not None)
        self.blend = Stacking(outcomes)
        self.changes = Cusum(1 if shared is not None else self.arms, outcomes, self.problem.horizon)
        capacity = min(whole("model.replay", replay), int(setup.memory or replay))
        self.replay = Replay(capacity, self.features, outcomes)

        inputs, special = max(self.features, 1), self.problem.inputs
        self.optimiser_config = OptimiserConfig(
            self.learning_rate, optimizer, scheduler, loss, rates or {}
        )
        self.is_users, self.is_built_in = (
            bool(network),
            not (network or special or self.optimiser_config),
        )
        # Rounds that wait for the next catch-up may overwrite the older half of the replay.
        self.neighbours = min(whole("model.neighbours", neighbours, 0), self.replay.capacity // 2)
        has_arm_features = shared is not None or self.problem.takes_any_arms
        if has_arm_features or not (self.is_built_in and self.features):
            self.neighbours = 0
        self.mixture = Mixture(outcomes, is_retired=not self.neighbours)
        self._network, self._widths = network, hidden if isinstance(hidden, Sequence) else [hidden]
        # Raw inputs may have any scale, so the linear part leaves them to the network.
        self.plain = plain_places(special, inputs) if special else None
        has_tokens = any(part.is_tokens for part in special)
        try:
            self._build(special, has_tokens)
        except Exception:  # it may be the user's code
            if not (network and has_tokens):
                raise
            self._build(special, with_tokens=False)  # it takes them within the flat context
        self.errors = self._error_model() if track_errors is not False else None
        self._link: Link | None = None
        self._readout: MixedReadout | None = None
        self._twin: ArrayReadout | None = None

    def _build(self, special: Sequence[Input], with_tokens: bool) -> None:
        """The network, the linear part, and what trains them."""
        inputs, outcomes, shared = (
            max(self.features, 1),
            len(self.targets),
            self.problem.arm_features,
        )

        def build(width: int) -> nn.Module:
            if self._network is not None:
                hold_still(
                    own := self._network(width, self.arms * outcomes), self.optimiser_config.rates
                )
                return own
            sizes = [whole("model.hidden", size) for size in self._widths]
            if with_tokens or any(len(part.shape) > 1 for part in special):
                raw = [part for part in special if not part.ids]
                is_alone = special[0].places == slice(0, inputs)
                return WithRawInputs(raw, 0 if is_alone else width, self.arms * outcomes, sizes)
            return Perceptron(width, self.arms, outcomes, sizes, shared)

        with seeded(self.setup.seed):
            built = Adapter(special, inputs, build, with_tokens) if special else build(inputs)
            self.network = (
                built if self.is_built_in else checked(built, inputs, self.arms, outcomes)
            )
        self.linear = ArmHead(inputs, self.arms, outcomes, shared)
        self.trainer = trainer = Trainer(
            self.network, self.optimiser_config, self.is_users, self.linear, self.plain
        )
        self.steady_network, self.steady_linear = trainer.steady, trainer.steady_linear
        self.descent, self.own_training = trainer.descent, trainer.own_training
        self._kernel = self.trainer.kernel()

    def _error_model(self) -> ErrorModel:
        """An id, or a lone raw number of unknown scale, has no distances."""
        special = self.problem.inputs
        raw = [part for part in special if math.prod(part.shape) > 1]
        has_distances = plain_places([p for p in special if p not in raw], self.features).cpu()
        view = functools.partial(comparable, raw) if raw else None
        return ErrorModel(self.means, has_distances, view)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Before checkpoint format 6, the built-in network took tokens for plain numbers.
        special = self.problem.inputs
        is_older = not any(key.startswith(prefix) and ".bag." in key for key in state)
        if is_older and not self.is_users and any(part.is_tokens for part in special):
            like = self.linear.common
            self._build(
                [replace(part, dtype="float32") if part.is_tokens else part for part in special],
                False,
            )
            self.to(like.device) if like.dtype == torch.float32 else self.to(like)
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def link(self) -> Link:
        if self._link is None:
            self._link = Link.of(self.means, self.replay.rows.device)
        return self._link

    @property
    def rows_to_predict(self) -> int:
        """How many of the replay's latest rows its predictions rest on."""
        return (
            0 if self.mixture.is_retired else min(len(self.replay), self.neighbours + self.unseen)
        )

    def _inputs(self, context: Tensor) -> Tensor:
        return context if self.features else context.new_zeros(len(context), 1)

    def _plain_readout(self) -> Readout:
        assert self.steady_linear
        parts = self.steady_linear, self.steady_network, self.plain
        return Readout(self.link, self.blend.trust, *parts)

    def _nearest(self) -> GaussianProcess | None:
        """A function of the replay and the link at the last catch-up, so it need not be stored."""
        count = min(self.neighbours, len(self.replay) - self.unseen)
        if self.mixture.is_retired or count <= 0:
            return None
        ages = torch.arange(self.unseen, self.unseen + count)
        return GaussianProcess.of(self.link, *self.replay.by_age(ages))

    def _read_out(self, has_learned: bool = False) -> MixedReadout:
        learned = (
            CompiledReadout(self._kernel, self.link, self.blend.trust, self.descent.averages)
            if self._kernel
            else self._plain_readout()
        )
        readout = MixedReadout(learned, self._nearest(), self.mixture.shares())
        if self.errors:
            readout = replace(readout, corrections=self._corrections(readout, has_learned))
        self._readout = readout
        return readout

    def _corrections(self, readout: MixedReadout, has_learned: bool) -> Corrections:
        errors, replay = self.errors, self.replay
        assert errors

        @torch.no_grad()
        def predict(contexts: Tensor) -> np.ndarray:
            return readout(contexts.to(replay.rows)).double().cpu().numpy()

        seen = len(replay) - self.unseen

        def spread_over_the_past(count: int) -> Tensor:
            ages = torch.linspace(0, seen - 1, min(seen, count)).long() + self.unseen
            return self._inputs(replay.by_age(ages)[0]).float().cpu()

        if seen > 0 and not errors.rounds:  # as in a checkpoint from before format 4
            context, arm, outcomes = replay.by_age(torch.arange(seen) + self.unseen)
            errors.start_from(*(t.cpu() for t in (self._inputs(context), arm, outcomes)))
        elif not has_learned:
            return errors.corrections(predict(errors.anchors))
        return errors.corrections(errors.follow(predict, spread_over_the_past))

    def _forecast(self, context: Tensor, with_errors: bool) -> tuple[Tensor, Tensor | None]:
        readout, inputs = self._readout or self._read_out(), self._inputs(context)
        if context.requires_grad:
            readout = replace(readout, learned=self._plain_readout())
        if readout.corrections is None:
            return readout(inputs), None
        return readout.corrections(inputs, readout(inputs), with_errors)

    def predict(self, context: Tensor) -> Tensor:
        return self._forecast(context, with_errors=False)[0]

    def uncertainty(self, context: Tensor) -> Tensor | None:
        corrections = (self._readout or self._read_out()).corrections
        errors = self._forecast(context, with_errors=True)[1]
        if errors is None or corrections is None:
            return None
        return errors * errors.new_tensor(corrections.widening)

    def forecast(self, context: Tensor) -> tuple[Tensor, Tensor | None]:
        if not self.predicts_as(MLP):
            return super().forecast(context)
        return self._forecast(context, with_errors=True)

    def forecast_arrays(self, contexts: np.ndarray) -> np.ndarray | None:
        readout, twin = self._readout, self._twin
        if not (twin and twin.readout is readout):
            if not (type(self) is MLP and readout and self.features and ArrayReadout.fits(readout)):
                return None
            twin = self._twin = ArrayReadout(readout)
        return twin(contexts)

    def learn(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> None:
        before = min(self.replay.added + self.setup.head_start, self.setup.memory or math.inf)
        earned = self.effort * math.log1p(len(arm) / (self.effort + before))
        earned *= DRIFTING_EFFORT if before == self.setup.memory else 1
        self.credit += earned + len(arm) / ROUNDS_A_STEP_AT_MOST
        self.unseen += len(arm)
        self.replay.add(context, arm, outcomes)
        # A catch-up takes as long as many rounds, and early on a short wait loses little.
        is_due = self.unseen >= max(SHARE_OF_PAST * before, math.sqrt(before))
        is_worth_it = self.credit >= (1 if is_due else STEPS_AT_ONCE)
        if is_worth_it or self.replay.added == 1 or 2 * self.unseen > self.replay.capacity:
            self._catch_up()

    def learn_part(self, context: Tensor, arm: Tensor, outcomes: Tensor, new: Tensor) -> None:
        self.learn_with_autograd(context, arm, outcomes.where(new, math.nan))

    def _catch_up(self) -> None:
        newest = self.replay.latest(self.unseen)
        readout, before = self._readout or self._read_out(), self.means.measures
        changed = self._judge(*(t[:LARGEST_BATCH] for t in newest)) if self.steps else []
        self.means.learn(*newest)
        if self.errors:
            changed += self._track_errors(readout, before, *newest)
        for arm, column, since in changed:
            self._start_afresh(arm, column, since)
        self._link = None
        steps, self.credit = int(self.credit), self.credit % 1
        if steps and self.is_built_in:
            self._train(steps)
        elif steps:
            seed = int(torch.randint(2**62, (), generator=self.generator))
            with seeded(seed, self.replay.rows.device):
                self._train(steps)
        self.unseen = 0
        if self.replay.added > ROUNDS_A_NEIGHBOUR * self.neighbours:
            self.mixture.retire()
        self._read_out(has_learned=True)

    def _track_errors(
        self,
        readout: MixedReadout,
        before: Measures,
        context: Tensor,
        arm: Tensor,
        outcomes: Tensor,
    ) -> list[tuple[int, int, int]]:
        """Show the error model rounds that the means just took in. Returns changed rewards."""
        errors, now = self.errors, self.means.measures
        assert errors and readout.corrections
        kept, weights = thinned(arm.cpu().numpy(), self.arms)
        if len(kept) < len(arm):
            context, arm, outcomes = context[kept], arm[kept], outcomes[kept]
        inputs, arms, rows = self._inputs(context), arm.cpu().numpy(), self.means.rows(arm)
        with torch.no_grad():
            parts = zip(inputs.split(ROWS_AT_ONCE), arm.split(ROWS_AT_ONCE), strict=True)
            expected = torch.cat([played(readout(x), a) for x, a in parts]).float().cpu().numpy()
        misses = outcomes.cpu().numpy().clip(now.low[rows], now.high[rows]) - expected
        rounds = inputs.float().cpu(), arm.cpu(), torch.from_numpy(misses.astype(np.float32))
        surprises = errors.learn(readout.corrections, before, *rounds, weights)
        if self.means.pooled:
            return []
        surprises[:, self.means.is_use] = np.nan
        return self.changes.watch(arms, surprises, self.replay.added - self.unseen)

    def _start_afresh(self, arm: int, column: int, since: int) -> None:
        """The network's output is in the arm's own deviations, so what it knows still holds."""
        later = self.replay.erase(arm, column, since).cpu().numpy()
        outcomes = np.full((len(later), len(self.targets)), np.nan)
        outcomes[:, column] = later
        if not self.means.is_use[column] and np.isfinite(later).any():
            self.reward_changes[arm] = bool(
                np.nanmean(later) < self.means.measures.mean[arm, column]
            )
        self.means.moments.forget(arm, column)
        if self.errors:
            self.errors.forget(arm, column)
        self.means.moments.add(np.full(len(later), arm), outcomes)

    def _judge(self, context: Tensor, arm: Tensor, outcomes: Tensor) -> list[tuple[int, int, int]]:
        """Weigh the two parts, and the network's prior, by rounds that neither has seen.

        Returns the uses that have changed, as `Cusum.watch` does.
        """
        link, readout = self.link, self._readout or self._read_out()
        parts = readout.learned.played_parts(self._inputs(context), arm)
        facts = torch.stack([*link.for_rounds(arm, outcomes), (outcomes - link.low) / link.span])
        offset, gain, precision, deviation, target, unclipped = facts.cpu().numpy()
        novelty = self.unseen / max(self.replay.added, self.unseen)
        kept = (1 - novelty) ** 2 * self.retention(self.unseen)  # early verdicts go out of date
        logits = parts.cpu().numpy() * gain[..., None]
        expected = self.blend.learn(logits, offset, target, precision, kept, self.replay.added)
        if readout.neighbours:
            near = (played(readout.neighbours(context), arm) - link.low) / link.span
            gap = np.where(precision > 0, near.cpu().numpy() - expected, 0)
            self.mixture.learn(gap / deviation, (target - expected) / deviation, kept)
        trust = self.blend.trust[:, 1].mean().item()
        self.caution = next_caution(self.caution, trust, novelty, self.replay.added)
        if self.means.pooled or not any(self.means.is_use):
            return []
        is_watched = (precision > 0) & self.means.is_use
        errors = np.where(is_watched, (unclipped - expected) / deviation, np.nan)
        return self.changes.watch(arm.cpu().numpy(), errors, self.replay.added - self.unseen)

    @property
    def _batch_size(self) -> int:
        return min(max(len(self.replay) // REPLAY_ROWS_A_BATCH_ROW, SMALLEST_BATCH), LARGEST_BATCH)

    def _draw(self, steps: int) -> Iterator[Batches]:
        link, replay, size = self.link, self.replay, self._batch_size
        for first in range(0, steps, STEPS_AT_ONCE):
            count = min(STEPS_AT_ONCE, steps - first)
            ages = torch.randint(len(replay), (count * size,), generator=self.generator)
            yield Batches.of(link, *replay.in_place(ages), count)

    def _train(self, steps: int) -> None:
        rows, self.steps = len(self.replay), self.steps + steps
        prior = self.weight_decay * self.caution * self.blend.linear_lead()
        window = max(1.0, AVERAGED_SHARE * self.steps, AVERAGED_PASSES * rows / self._batch_size)
        share = 1 - (1 - 1 / window) ** steps
        self.trainer.train(self._draw(steps), prior / min(rows, ROWS_IN_VIEW), share, rows)

    @torch.no_grad()
    def training_loss(self) -> float | None:
        """The log loss on rows from all over the replay. Asking changes nothing."""
        if not (rows := len(self.replay)):
            return None
        ages = torch.arange(0, rows, math.ceil(rows / SMALLEST_BATCH))
        (context, arm, outcomes), link = self.replay.by_age(ages), self.link
        _, _, precision, _, target = link.for_rounds(arm, outcomes)
        if not (counts := precision > 0).any():
            return None
        share = ((played(self.predict(context), arm) - link.low) / link.span)[counts]
        return nn.functional.binary_cross_entropy_with_logits(
            share.logit(EDGE), target[counts]
        ).item()

    def train(self, mode: bool = True) -> Self:
        """One copy always trains and the other always predicts, whatever a caller's mode."""
        self.training = mode
        return self

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        self._link = self._readout = None  # they are made again on the new device
        super()._apply(*arguments, **options)  # type: ignore[no-untyped-call]
        self._kernel = self.trainer.kernel()
        return self

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"errors": self.errors and self.errors.to_plain()}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        if self.errors:
            self.errors = self._error_model()
        if self.errors and state.get("errors"):
            self.errors.load(state["errors"])
        self._link = self._readout = None
