# @package _global_
# Neural Thompson sampling (Zhang, Zhou, Li and Gu, 2021), under the default's prices.
defaults:
  - override /model: neural_tangent
  - override /primal: thompson

preset:
  name: neural_tangent_ts
