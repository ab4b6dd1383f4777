_target_: cbwlc_torch.primals.UCB
optimism: 1.5
min_probability: 0.0
