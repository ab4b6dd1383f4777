_target_: parts.Clinic
