_target_: cbwlc_torch.oracles.NeuralLinear
hidden: [64]
network: null
regularisation: 1.0
learning_rate: 0.008
replay: 65536
