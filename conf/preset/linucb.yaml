# @package _global_
# Linear UCB (Li, Chu, Langford and Schapire, 2010), under the default's prices and pacing.
defaults:
  - override /model: linear
  - override /primal: ucb

preset:
  name: linucb
