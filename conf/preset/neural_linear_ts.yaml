# @package _global_
# Neural-linear Thompson sampling (Riquelme, Tucker and Snoek, 2018), under the default's prices.
defaults:
  - override /model: neural_linear
  - override /primal: thompson

preset:
  name: neural_linear_ts
