"""The processes and clusters that run jobs."""
