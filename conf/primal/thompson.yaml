_target_: cbwlc_torch.primals.Thompson
width: 1.0
min_probability: 0.0
