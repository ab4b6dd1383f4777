_target_: cbwlc_torch.oracles.MLP
hidden: [128]
network: null
learning_rate: 0.008
weight_decay: 0.15
effort: 1000
replay: 524288
neighbours: 1000
optimizer: null # any of torch's, as {_target_: torch.optim.SGD, lr: 0.1}
scheduler: null
loss: null
rates: null # learning rates for parts of the network, as {backbone: 1e-4}
track_errors: null # on, except under preset=paper
