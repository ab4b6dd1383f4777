# Show each reader one of 20 articles, which no other reader is offered. Good ones cost more.
_target_: cbwlc_torch.envs.Candidates
instance: 0
arms: 20
topics: 5
bound: 0.5
