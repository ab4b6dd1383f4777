_target_: cbwlc_torch.budgets.Even
limits: {}
