"""Bounds on the true cost, from any value on any cells. They do not rest on the search, which need only be good.

docs/solver.md gives the argument in five steps, and the code follows it by the same names:

1. The links describe one step from each whole cell. `_pieces/_transitions.py` builds them.
2. On a cell, the cost of continuing stays within its *slack* of the line between the cell's two ends.
3. So on a cell, each action's cost lies within two *gaps* of the value, one below it and one above.
4. A candidate for the value's *errors* is passed through one step. What it falls short by is the *residual*.
5. The residual, times the mean length of an episode, closes the bounds.

`_bounds.py` takes steps 2 to 5 in turn. Slack, gaps and errors are arrays whose last axis is the side, `BELOW` or
`ABOVE`. A public Gaussian signal needs no cells, and `_quadrature.py` has an argument of its own.

All of this code has to be right for a bound on the optimum to hold:

- this folder;
- `_pieces`: the cells, the allowed actions and their costs, the timer's cost, and the links, with their bends and their
  loose chance;
- `model/_filter.py`, for Bayes' rule, the normal tails and the choice of a second action, and `model/_tables.py` with
  `_switches.py`, for the beliefs at which agents switch and the likelihoods between them;
- the few lines that pass bounds on: `_search/_rounds.py` keeps the narrowest that this folder has issued, and
  `_solve.py` returns them.

A bound on a policy's cost also rests on `_policy_cost`, which bounds the chance of reaching the step limit and derives
the parts of the cost.

The bounds are for the agents as `model/_agents` has compiled them to tables, and for a Gaussian signal as
`model/_physical.py` has cut it where there is a physical state.
"""
