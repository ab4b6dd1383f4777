"""What TensorBoard gets beyond the figures: a first screen, names in a sweep, and the config."""

import contextlib
import os
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from torch.utils.tensorboard.summary import hparams

from cbwlc_torch.display.tags import with_overview
from cbwlc_torch.runs.run_folder import RunFolder


class RoundLogger(TensorBoardLogger):
    """Writes a round's figures as one event, which costs a tenth of one event for each."""

    def __init__(self, folder: Path, first_round: int) -> None:
        # After a crash, the purge hides what was logged beyond the checkpoint. TensorBoard skips
        # a run's first purge, so a fresh run makes one too.
        super().__init__(
            folder,
            name="",
            version="",
            default_hp_metric=False,
            purge_step=first_round + bool(first_round),
            flush_secs=5,
            max_queue=1000,
        )
        self.folder = RunFolder(folder)
        self.place = self.folder.read_place_in_sweep()

    def introduce(self) -> None:
        config = self.folder.config.read_text(encoding="utf-8")
        self.experiment.add_text(
            "config", textwrap.indent(config, "    "), 0
        )  # as code, not markup
        self._link_under_its_name()

    def _link_under_its_name(self) -> None:
        """TensorBoard calls a run after its folder, and programs expect a sweep's numbered ones."""
        if name := self.place.get("named"):
            with contextlib.suppress(OSError):  # a file system may have no links
                (named := self.folder.path / name).mkdir(parents=True, exist_ok=True)
                for events in self.folder.path.glob("events.out.tfevents.*"):
                    if not (named / events.name).exists():
                        os.link(events, named / events.name)

    def log_result(self, settings: dict[str, Any], metrics: dict[str, float], step: int) -> None:
        """The HPARAMS tab opens on the columns that are marked as differing."""
        experiment, *session = hparams(settings, metrics)
        plugin = experiment.value[0].metadata.plugin_data
        described = HParamsPluginData.FromString(plugin.content)
        for column in described.experiment.hparam_infos:
            column.differs = column.name in self.place.get("varied", ())
        plugin.content = described.SerializeToString()
        self.log_metrics(metrics, step)
        for summary in (experiment, *session):
            self.experiment._get_file_writer().add_summary(summary, step)
        self._link_under_its_name()

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        every = with_overview(metrics)
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in every.items()]
        self.experiment._get_file_writer().add_summary(Summary(value=values), step)

    def save(self) -> None:
        """No hparams.yaml: the run's config.yaml says it all."""
