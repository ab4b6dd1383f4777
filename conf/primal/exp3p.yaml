_target_: cbwlc_torch.primals.Exp3P
exploration: null
delta: 0.05
min_probability: 0.0
