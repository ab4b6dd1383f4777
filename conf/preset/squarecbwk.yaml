# @package _global_
# SquareCBwK (Han, Zeng, Wang, Xiang and Zhang, 2023).
defaults:
  - override /primal: plain_squarecb
  - override /budget: hard_stop

preset:
  name: squarecbwk
