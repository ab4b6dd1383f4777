_target_: cbwlc_torch.duals.VirtualQueue
patience: null # V; without it, the square root of the horizon
