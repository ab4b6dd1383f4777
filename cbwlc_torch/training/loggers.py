"""The loggers that `logger` in a run's config can name."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import loggers

from cbwlc_torch.core import building
from cbwlc_torch.errors import CbwlcError, one_of
from cbwlc_torch.training.tensorboard import RoundLogger

KINDS = ("tensorboard", "csv", "mlflow", "none")


def build_logger(config: Mapping[str, Any], folder: Path, first_round: int) -> Any:
    """A Lightning logger, or None."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")  # it is read when MLflow loads
    options = {key: value for key, value in config.items() if key != "kind" and value is not None}
    if building.TARGET in options:
        return building.prepare(options, "logger")()
    kind = one_of("logger", config.get("kind", KINDS[0]), KINDS)
    if kind == "csv":
        defaults = {building.TARGET: loggers.CSVLogger, "save_dir": str(folder), "name": "csv"}
        return building.prepare(defaults | options, "logger")()
    if kind == "mlflow":
        os.environ.setdefault("MLFLOW_ALLOW_FILE_STORE", "true")
        store = (folder / "mlruns").absolute().as_uri()
        defaults = {building.TARGET: loggers.MLFlowLogger, "tracking_uri": store}
        try:
            return building.prepare(defaults | options, "logger")()
        except ModuleNotFoundError as error:
            raise CbwlcError("logger=mlflow needs MLflow: pip install mlflow-skinny") from error
    building.check_keys(lambda: None, options, "logger")
    return RoundLogger(folder, first_round) if kind == "tensorboard" else None


def log_result(logger: Any, settings: Mapping[str, Any], summary: Mapping[str, Any]) -> None:
    """For TensorBoard's HPARAMS tab and its like."""
    worst = max((limit["relative_violation"] for limit in summary["limits"]), default=0.0)
    keys = "mean_reward", "objective", "rounds_per_second"
    metrics = {f"final/{key}": summary[key] for key in keys} | {"final/worst_violation": worst}
    regrets = ("regret", "expected_regret")
    metrics |= {f"final/{key}": summary[key] for key in regrets if summary[key] is not None}
    if "policy" in summary:
        metrics["final/policy_reward"] = summary["policy"]["reward"]["mean"]
    if isinstance(logger, RoundLogger):
        logger.log_result(dict(settings), metrics, summary["rounds"])
    elif isinstance(logger, loggers.TensorBoardLogger):
        logger.log_hyperparams(dict(settings), metrics, summary["rounds"])
    else:
        logger.log_hyperparams(dict(settings))
        logger.log_metrics(metrics, summary["rounds"])
    logger.finalize("success")
