"""`evaluate` and `run_lengths`: check what kind of policy this is, and score it by the method that holds for it."""
