"""The problem, its agents and signals, and the Bayes filter. Import its names from `anticq_gym`."""
