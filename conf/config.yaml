defaults:
  - _self_
  - model: mlp
  - primal: squarecb
  - dual: auto
  - budget: paced
  - env: llm_routing
  - preset: none
  - logger: tensorboard
  - sweep: serial
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
horizon: null # for a file, all its rows once
models: {} # another oracle for single outcomes, as in {usd: linear}
game:
  eta: null
  block: null # rounds between updates; 1 is the paper's algorithm
  regress_on: outcomes # or lagrangian, or fundamental
warm_start: null # a run's folder or checkpoint, or the task file of a log
final_fit: true # after replaying a log, fit the policy that `decide` uses on all its rows
device: cpu
threads: 1
checkpoint_seconds: 3
callbacks: {} # further Lightning callbacks by name, each with a _target_
trainer: {} # options of Lightning's Trainer

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
  output_subdir: null
  job:
    name: cbwlc
    chdir: false
  callbacks:
    sweep_folder:
      _target_: cbwlc_torch.cli.jobs.SweepFolder
