# A row holds every arm's outcome.
_target_: cbwlc_torch.envs.TableEnv
path: null
arms: null
reward: null
id: null # with `arm`, for a table with a row for each id and arm
arm: null
context: null # every column without another role
resources: {}
known: [] # resources whose use is known before the choice
null_arm: null
shuffle: true
available: null
arm_features: null
missing_outcomes: refuse
recode: {}
types: {}
encoders: {}
ranges: {}
format: {}
