# @package _global_
# The default against every baseline, on the bundled tasks that have only caps:
#   cbwlc train -m experiment=baselines sweep=joblib hydra.sweep.dir=baselines
#   cbwlc report baselines
defaults:
  - override /logger: none

hydra:
  sweeper:
    params:
      env: llm_routing,knapsacks,pricing,specialists,wheel,candidates
      preset: none,linucb,lints,neural_ts,lincbwk,squarecbwk,virtual_queue,doubling_pgd,neural_tangent_ts
      seed: range(5)
