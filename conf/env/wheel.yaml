# One arm is a little better, except at the rim of a disc, where each quadrant's own arm pays richly.
_target_: cbwlc_torch.envs.Wheel
instance: 0
radius: 0.95
