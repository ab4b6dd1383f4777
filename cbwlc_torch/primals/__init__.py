"""Primal algorithms: they choose the arm."""

from cbwlc_torch.primals.base import Primal
from cbwlc_torch.primals.exp3p import Exp3P
from cbwlc_torch.primals.exp3s import Exp3S
from cbwlc_torch.primals.fastcb import FastCB
from cbwlc_torch.primals.greedy import Greedy
from cbwlc_torch.primals.informed import Informed, Situation
from cbwlc_torch.primals.kernel import KernelWeights
from cbwlc_torch.primals.one_point import OnePointGradient
from cbwlc_torch.primals.softmax import Softmax
from cbwlc_torch.primals.squarecb import SquareCB
from cbwlc_torch.primals.thompson import Thompson
from cbwlc_torch.primals.ucb import UCB

__all__ = [
    "UCB",
    "Exp3P",
    "Exp3S",
    "FastCB",
    "Greedy",
    "Informed",
    "KernelWeights",
    "OnePointGradient",
    "Primal",
    "Situation",
    "Softmax",
    "SquareCB",
    "Thompson",
]
