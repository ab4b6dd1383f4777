# Inverse gap weighting alone, as the baselines have it: it takes no heed of standard errors.
_target_: cbwlc_torch.primals.SquareCB
gamma: null
greed: 96.0
optimism: 0.0
curiosity: 0.0
normalisation: exact
min_probability: 0.0
