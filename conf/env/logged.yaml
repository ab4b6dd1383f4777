# A row holds the outcome of the one arm that was played.
_target_: cbwlc_torch.envs.LoggedEnv
path: null
arm: null
reward: null
propensity: null
clip: null
learn_from: kept
arms: null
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
ranges: {}
format: {}
