"""The piecewise-linear value: its cells, one step from them, iteration, bounds and refinement."""
