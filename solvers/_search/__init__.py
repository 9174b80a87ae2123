"""Finding a good value: iteration, refinement and budgets. It is tuned, and may be wrong."""
