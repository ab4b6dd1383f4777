_target_: cbwlc_torch.primals.FastCB
gamma: null
greed: 64.0
optimism: 1.2
min_probability: 0.0
