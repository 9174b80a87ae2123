"""Jobs, what a learner is given in one, and the folder that keeps their results."""
