# A row holds the outcome of the one arm that was played.
_target_: cbwlc_torch.envs.LoggedEnv
path: null
arm: null
reward: null
propensity: null
id: null # for a log with a row for each id and candidate
chosen: null # there, the column that marks the played row; by default, the one with a reward
candidates: null # or a column that lists each row's candidates
cluster: null # rows that belong together are sought; name their column, or say false
weight: null
time: null # by default a column of dates; the gain must still hold on the latest rows
control: null # the arm that uses nothing
dose: false # whether the arm is an amount
report_by: []
clip: null
learn_from: kept
arms: null
context: null # every column without another role, but for ids and what came after the choice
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
