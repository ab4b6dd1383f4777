"""The loop as a LightningModule: one training step plays one block of rounds."""

from collections.abc import Iterator
from typing import Any

import lightning.pytorch as lightning

from cbwlc_torch.envs import Rounds
from cbwlc_torch.runs.run import Run
from cbwlc_torch.training.spool import Spool


class Blocks:
    """The stream of blocks. Its length is only an upper bound, but having one stops Lightning
    from fetching a block ahead, before the budget has said how long that block may be."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.most = 2 * (run.env.length - run.env.position) + 1

    def __len__(self) -> int:
        return self.most

    def __iter__(self) -> Iterator[Rounds]:
        return self.run.blocks()


class BanditModule(lightning.LightningModule):
    """The oracles take their own gradient steps, so optimisation is manual."""

    def __init__(self, run: Run, spool: Spool) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.run, self.game, self.spool = run, run.game, spool

    def train_dataloader(self) -> Blocks:
        return Blocks(self.run)

    def transfer_batch_to_device(self, batch: Rounds, *_: Any) -> Rounds:
        return batch  # the run moves what the game needs; the env's part stays on the CPU

    def training_step(self, rounds: Rounds) -> None:
        if played := self.run.step(rounds):
            self.spool.add(played)

    def configure_optimizers(self) -> None:
        return None
