"""Jobs, the processes and clusters that run them, and the folder that keeps their results."""
