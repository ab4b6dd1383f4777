"""Dual algorithms: they set the price of each limit."""

from cbwlc_torch.duals.base import Dual
from cbwlc_torch.duals.doubling import Doubling
from cbwlc_torch.duals.fixed_share import FixedShare
from cbwlc_torch.duals.gradient import Gradient
from cbwlc_torch.duals.hedge import Hedge
from cbwlc_torch.duals.virtual_queue import VirtualQueue

__all__ = ["Doubling", "Dual", "FixedShare", "Gradient", "Hedge", "VirtualQueue"]
