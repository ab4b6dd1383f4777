# Each specialist is the best arm for one kind of request, and poor for all others.
_target_: cbwlc_torch.envs.Specialists
instance: 0
kinds: 12
specialists: 4
share: 0.6
