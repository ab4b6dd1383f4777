# @package _global_
# SquareCB with virtual queues, after Guo and Liu (2024).
defaults:
  - override /primal: plain_squarecb
  - override /dual: virtual_queue

preset:
  name: virtual_queue
