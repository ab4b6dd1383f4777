seed: 0
horizon: 300
models: {}
game:
  eta: null
  block: 3
  regress_on: outcomes
warm_start: null
final_fit: true
device: cpu
threads: 1
checkpoint_seconds: 3
callbacks: {}
trainer: {}
model:
  _target_: cbwlc_torch.oracles.Finite
  functions: null
  levels: 21
  share: null
primal:
  _target_: cbwlc_torch.primals.SquareCB
  gamma: null
  greed: 96.0
  optimism: 1.2
  curiosity: 3.0
  normalisation: null
  min_probability: 0.0
dual:
  _target_: cbwlc_torch.duals.Hedge
  rate: null
  step: 0.24
budget:
  _target_: cbwlc_torch.budgets.Paced
  safety: 0.3
  limits:
    usd:
      mean_at_most: 0.000235
env:
  _target_: cbwlc_torch.envs.TableEnv
  path: bundled:llm_routing.csv
  arms:
  - llama
  - mistral
  - gemini
  reward: quality_{arm}
  id: null
  arm: null
  context:
  - chars
  - lines
  resources:
    usd: usd_{arm}
  known: []
  null_arm: null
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
  env: llm_routing
  model: finite
  primal: squarecb
  dual: hedge
  budget: paced
  preset: none
  seed: 0
  env.context: '[''chars'', ''lines'']'
  horizon: 300
  game.block: 3
