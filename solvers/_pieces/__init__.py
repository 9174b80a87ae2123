"""The piecewise-linear value on cells, and one step of the belief across them."""
