"""`evaluate`: calling a policy, reading its stopping set, costing that, and simulating."""
