seed: 0
horizon: 900
models: {}
game:
  eta: null
  block: null
  regress_on: outcomes
warm_start: null
final_fit: true
device: cpu
threads: 1
checkpoint_seconds: 3
callbacks: {}
trainer: {}
model:
  _target_: cbwlc_torch.oracles.MLP
  hidden:
  - 4
  network: null
  learning_rate: 0.008
  weight_decay: 0.15
  effort: 1000
  replay: 524288
  neighbours: 1000
  optimizer: null
  scheduler: null
  loss: null
  rates: null
  track_errors: null
primal:
  _target_: cbwlc_torch.primals.SquareCB
  gamma: null
  greed: 96.0
  optimism: 1.2
  curiosity: 3.0
  normalisation: null
  min_probability: 0.0
dual:
  _target_: cbwlc_torch.duals.Gradient
  rate: null
  step: 0.2
budget:
  _target_: cbwlc_torch.budgets.HardStop
  safety: 0.0
  limits:
    cash:
      mean_at_most: 0.25
env:
  _target_: cbwlc_torch.envs.LoggedEnv
  path: bundled:thornton.csv
  arm: offer
  reward: collected
  propensity: estimate
  id: null
  chosen: null
  candidates: null
  cluster: null
  weight: null
  time: null
  control: null
  dose: false
  report_by: []
  clip: null
  learn_from: all
  arms: null
  context:
  - distance_km
  - age
  resources:
    cash: cash_paid
  known: []
  null_arm: none
  shuffle: true
  available: null
  arm_features: null
  missing_outcomes: refuse
  recode: {}
  types: {}
  ranges: {}
  format: {}
preset:
  name: none
logger:
  kind: tensorboard
settings:
  env: thornton
  model: mlp
  primal: squarecb
  dual: gradient
  budget: hard_stop
  preset: none
  seed: 0
  model.hidden: '[4]'
  horizon: 900
