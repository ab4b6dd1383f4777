# @package _global_
# Projected gradient on the prices, with a step that doubles (Chzhen, Giraud, Li and Stoltz, 2023).
defaults:
  - override /model: linear
  - override /primal: ucb
  - override /dual: doubling
  - override /budget: even

preset:
  name: doubling_pgd
