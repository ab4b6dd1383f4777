_target_: parts.Cooling
