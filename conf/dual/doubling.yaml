_target_: cbwlc_torch.duals.Doubling
rate: 1.0
tolerance: 0.05
margin: 0.0
