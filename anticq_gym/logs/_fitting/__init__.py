"""The machinery of `fit`.

`_parameters` lays the free numbers over a unit cube, and `_surface` is the log-likelihood on that cube, which `_batch`
computes quickly for the commonest kind of problem. `_search` looks for its peak from independent starts, with the help
of `_walkers`. `_intervals` says how far the estimate may be off, and `_held_out` checks the model itself.
`_timing` checks its change rate and its start against the column `changed`.
"""
