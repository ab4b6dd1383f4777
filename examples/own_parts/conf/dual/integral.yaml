_target_: parts.Integral
gain: 0.02
