_target_: cbwlc_torch.budgets.Strict
epsilon: null
safety: 2.0
limits: {}
