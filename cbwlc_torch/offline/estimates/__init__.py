"""What a log says of a policy: off-policy estimates and their intervals."""
