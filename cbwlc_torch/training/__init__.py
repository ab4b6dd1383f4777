"""The Lightning loop, with its checkpoints, logs and progress bar."""

from cbwlc_torch.training.module import BanditModule

__all__ = ["BanditModule"]
