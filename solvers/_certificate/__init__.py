"""Bounds on the true cost, from any value on any cells. This folder must be right; the search need only be good.

docs/solver.md gives the argument in five steps, and the code follows it by the same names:

1. The links describe one step from each whole cell. `_pieces/_steps` builds them, and `Chain` says what they promise.
2. `_slack.py`: on a cell, the cost of continuing stays within its *slack* of the line between the cell's two ends.
3. `_gaps.py`: so on a cell, each action's cost lies within two *gaps* of the value, one below it and one above.
4. `_residual.py`: a candidate for the value's *errors* is passed through one step. What it falls short by is the
   *residual*.
5. `_bounds.py`: the residual, times the mean length of an episode, closes the bounds.

Slack, gaps and errors are arrays whose last axis is the side, `BELOW` or `ABOVE`.
"""
