_target_: cbwlc_torch.primals.Softmax
temperature: null
optimism: 1.0
min_probability: 0.0
