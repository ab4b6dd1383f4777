# Naming a row's class earns 1.
_target_: cbwlc_torch.envs.LabelsEnv
path: null
label: null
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
encoders: {}
ranges: {}
format: {}
