_target_: cbwlc_torch.primals.Exp3S
exploration: null
alpha: null
min_probability: 0.0
