"""The exact cost of a rule on the belief, for the scorer, the baselines and the trade-off curve."""
