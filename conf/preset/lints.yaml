# @package _global_
# Linear Thompson sampling (Agrawal and Goyal, 2013), under the default's prices and pacing.
defaults:
  - override /model: linear
  - override /primal: thompson

preset:
  name: lints
