_target_: cbwlc_torch.primals.Greedy
epsilon: 0.0
min_probability: 0.0
