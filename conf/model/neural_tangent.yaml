_target_: cbwlc_torch.oracles.NeuralTangent
width: 64
regularisation: 0.01
learning_rate: 0.5
replay: 4096
