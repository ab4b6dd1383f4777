# A row holds the outcome of the one arm that was played.
_target_: cbwlc_torch.envs.LoggedEnv
path: null
arm: null
reward: null
propensity: null
id: null # for a log with a row for each id and candidate
chosen: null # there, the column that marks the played row; by default, the one with a reward
candidates: null # or a column that lists each row's candidates
cluster: null # rows that were randomised together, or belong to one person
weight: null
time: null # the latest rows are also judged by a policy that is fitted on the earlier ones
control: null # the null arm, or else the most common
report_by: []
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
