_target_: cbwlc_torch.primals.SquareCB
gamma: null
greed: 96.0
optimism: 1.2
curiosity: 3.0
normalisation: null
min_probability: 0.0
