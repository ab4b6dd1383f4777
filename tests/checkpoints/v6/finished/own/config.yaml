seed: 0
horizon: 300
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
  _target_: own_parts.SignMeans
primal:
  _target_: own_parts.Softmax
dual:
  _target_: own_parts.Thermostat
budget:
  _target_: own_parts.Even
env:
  _target_: own_parts.Doors
preset:
  name: none
logger:
  kind: tensorboard
settings:
  env: own
  model: own
  primal: own
  dual: own
  budget: own
  preset: none
  seed: 0
  horizon: 300
