"""The parameters of a fit, its search, and its check on held-out rows."""
