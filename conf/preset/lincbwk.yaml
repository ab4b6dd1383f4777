# @package _global_
# Linear contextual bandits with knapsacks (Agrawal and Devanur, 2016).
defaults:
  - override /model: linear
  - override /primal: ucb
  - override /budget: hard_stop

preset:
  name: lincbwk
