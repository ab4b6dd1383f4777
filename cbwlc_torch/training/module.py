"""The loop as a LightningModule: a training step plays a block of rounds."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import lightning.pytorch as lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from cbwlc_torch.envs import Rounds
from cbwlc_torch.errors import CbwlcError
from cbwlc_torch.migrations import games
from cbwlc_torch.runs import checkpoints
from cbwlc_torch.runs.run import Run
from cbwlc_torch.training.decision_writer import DecisionWriter
from cbwlc_torch.training.figures import Figures


def act_as_first_process() -> None:
    """A run is one process, whatever rank a scheduler's variables give it."""
    rank_zero_only.rank = 0  # type: ignore[attr-defined]


class Blocks:
    """The blocks of one epoch. Its length is only an upper bound, but having one stops Lightning
    from fetching a block ahead, before the budget has said how long that block may be."""

    def __init__(self, module: "BanditModule") -> None:
        self.module = module

    def __len__(self) -> int:
        return 2 * self.module.run.env.length + 1

    def __iter__(self) -> Iterator[Rounds]:
        for rounds in self.module.run.blocks():
            yield rounds
            if self.module.figures.are_due:
                return
        self.module.trainer.should_stop = True


class BanditModule(lightning.LightningModule):
    """Plays a `Run` under any Trainer. An epoch is one of the run's 100 reporting intervals, and
    `fit` ends when the rounds do. The oracles take their own gradient steps.

    A step plays one block, or goes on within its epoch until it has played `rounds_a_step`. That
    changes no result, and spares short blocks the cost of Lightning's hooks. `spool`, if given,
    gets every played round, for `decisions.parquet`.
    """

    def __init__(
        self, run: Run, spool: DecisionWriter | None = None, rounds_a_step: int = 0
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.run, self.game, self.spool = run, run.game, spool
        self.figures, self.rounds_a_step = Figures(run), rounds_a_step

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            raise CbwlcError("A run plays its rounds in order, on one device. Set devices=1.")
        if (precision := self.trainer.precision).endswith("-true") and precision != "32-true":
            raise CbwlcError(f"A run is played in float32. Use a mixed precision, not {precision}.")
        act_as_first_process()

    def teardown(self, stage: str) -> None:
        self.game.to(self.run.device)  # Lightning has just moved it to the CPU

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return []

    def train_dataloader(self) -> Blocks:
        return Blocks(self)

    def transfer_batch_to_device(self, batch: Rounds, *_: Any) -> Rounds:
        return batch  # the run moves what the game needs; the env's part stays on the CPU

    def on_train_start(self) -> None:
        self.run.device = self.device
        self.figures.mark()
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_custom_scalars(self.figures.layout())

    def training_step(self, rounds: Rounds) -> None:
        enough = self.run.env.position + self.rounds_a_step
        for block in itertools.chain([rounds], self.run.blocks()):
            if (played := self.run.step(block)) and self.spool:
                self.spool.add(played)
            if self.run.env.position >= enough or self.figures.are_due:
                break
        self.figures.tick()
        # Lightning counts only its own optimisers' steps, and without any it never checkpoints.
        self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.increment_completed()

    def on_train_epoch_end(self) -> None:
        """Past `self.log`, which would cost more than a block, and put steps on the x-axis."""
        if figures := self.figures.take():
            values = torch.tensor(list(figures.values()), dtype=torch.float64)
            self.trainer.callback_metrics.update(zip(figures, values, strict=True))
            self.trainer.logged_metrics.update(zip(figures, values, strict=True))
            for logger in self.loggers:
                logger.log_metrics(figures, self.run.rounds)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own: dict[str, Any] = {"run": {"state": self.run.state_dict()}}
        with contextlib.suppress(CbwlcError):  # a lambda has no name, yet `ckpt_path` still works
            own = checkpoints.content_of_run(self.run)
            del own["game"]  # it is Lightning's `state_dict`
        checkpoint[checkpoints.FORMAT] = own

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        games.upgrade_parts(checkpoint["state_dict"])
        self.run.load_state_dict(checkpoint[checkpoints.FORMAT]["run"]["state"])
